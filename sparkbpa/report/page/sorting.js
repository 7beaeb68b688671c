// A click on a heading sorts the table of targets by it, and a second click reverses the order.
for (const table of document.querySelectorAll(".sparkbpa table#targets")) {
  const headings = [...table.tHead.rows[0].cells];
  const body = table.tBodies[0];
  // An interval sorts by its lower end. A date is not a number, and sorts as text.
  const number = (text) => Number(text.split(" to ")[0].replaceAll(",", ""));
  const compare = (a, b) => number(a) - number(b) || a.localeCompare(b, "en", { numeric: true });
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.textContent = heading.textContent.trim();
    heading.replaceChildren(button);
    button.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of headings) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      const text = (row) => row.cells[column].textContent.trim();
      const emptyLast = (a, b) => !text(a) - !text(b);
      body.append(...[...body.rows].sort((a, b) => emptyLast(a, b) || sign * compare(text(a), text(b))));
    });
  });
}
