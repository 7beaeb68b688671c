// Replace each still picture with a uPlot chart of the data beside it. Names are only set as text.
function draw(figure) {
  const { x, xName, lines } = JSON.parse(figure.querySelector("script").textContent);
  const colour = (name) => () => getComputedStyle(figure).getPropertyValue(`--${name}`).trim();
  const number = (value) => value?.toLocaleString("en", { maximumSignificantDigits: 9 }) ?? "–";
  const isDated = xName === "Time";
  const hasClock = isDated && x.some((seconds) => seconds % 86400);
  const date = (seconds) =>
    new Date(1000 * seconds).toISOString().slice(0, hasClock ? 16 : 10).replace("T", " ");
  const dates = (_, ticks) => {
    const labels = ticks.map(date);
    const round = ["-01-01 00:00", "-01 00:00", "-01-01", "-01", " 00:00"].find((end) =>
      labels.every((label) => label.endsWith(end)),
    );
    return round ? labels.map((label) => label.slice(0, -round.length)) : labels;
  };
  const axis = { stroke: colour("soft"), grid: { stroke: colour("rule"), width: 1 }, ticks: { show: false } };
  const band = lines.flatMap((line, at) => (line.style === "band" ? [at + 1] : [])).reverse();
  const host = figure.appendChild(document.createElement("div"));
  host.className = "live";
  figure.classList.add("is-live");
  const size = () => ({ width: host.clientWidth || 600, height: 280 });
  const chart = new uPlot(
    {
      ...size(),
      tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
      scales: { x: { time: isDated } },
      cursor: { y: false },
      axes: [
        { ...axis, space: hasClock ? 120 : 80, size: 30, ...(isDated && { values: dates }) },
        {
          ...axis,
          values: (_, ticks) => ticks.map(number),
          size: (_, labels) => 16 + 7 * Math.max(3, ...(labels ?? []).map((label) => label.length)),
        },
      ],
      series: [
        { label: xName, value: (_, value) => (isDated && value !== null ? date(value) : number(value)) },
        ...lines.map((line) => ({
          label: line.name,
          show: line.shown,
          stroke: colour(line.style),
          width: line.style === "band" ? 0.5 : 1.5,
          // A line of a few values, such as early figures, shows as dots.
          points: { show: line.style !== "band" && line.values.filter((v) => v !== null).length < 30 },
          value: (_, value) => number(value),
        })),
      ],
      bands: band.length ? [{ series: band, fill: colour("band") }] : [],
    },
    [x, ...lines.map((line) => line.values)],
    host,
  );
  figure.chart = chart;
  new ResizeObserver(() => host.clientWidth && chart.setSize(size())).observe(host);
}

// Hundreds of charts would be slow to open, so all but the first wait until they come near the screen.
const figures = [...document.querySelectorAll(".sparkbpa figure[data-live]")];
const waiting = new IntersectionObserver(
  (entries) => {
    for (const { isIntersecting, target } of entries) {
      if (isIntersecting && !target.chart) draw(target);
    }
  },
  { rootMargin: "100%" },
);
figures.slice(0, 40).forEach(draw);
for (const figure of figures.slice(40)) waiting.observe(figure);
