"""A nowcast every week, from predictors selected once a quarter. For Airflow 3.

It needs a Spark connection and a JSON variable, both named `sparkbpa`: see docs/deployment.md.
A run's cut-offs and folders follow from its date alone, so a backfill sees no later data and
gives the same result in whatever order its weeks are run.
"""

from datetime import datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import Connection, Variable, dag, task

NAME = "sparkbpa"
MONTHS_PER_SELECTION = 3


@task(multiple_outputs=True)
def plan(dag_run=None):
    Connection.get(NAME)  # fail now if it is missing: the operator would turn to YARN in silence
    settings = Variable.get(NAME, deserialize_json=True)
    day = (dag_run.logical_date or dag_run.run_after).date()  # a manual run may have no date
    first = day.replace(month=day.month - (day.month - 1) % MONTHS_PER_SELECTION, day=1)
    selection = f"{settings['output']}/selection/{first}"
    nowcast = f"{settings['output']}/nowcast/{day}"
    inputs = [f"--{key}={settings[key]}" for key in ("candidates", "target", "target-col")]
    return {
        "selection": selection,
        "select": [*inputs, *settings.get("select", []), f"--end={first}", f"--output={selection}"],
        "nowcast": [
            *inputs,
            *settings.get("nowcast", []),
            f"--selection={selection}",
            f"--end={day}",
            f"--output={nowcast}",
        ],
    }


@task.short_circuit(ignore_downstream_trigger_rules=False)
def selection_is_due(folder):
    return folder not in finished_selections()


@task
def record_selection(folder):
    Variable.set(f"{NAME}_selections", [*finished_selections(), folder], serialize_json=True)


def finished_selections():
    return Variable.get(f"{NAME}_selections", default=[], deserialize_json=True)


def submit(job, arguments, **options):
    return SparkSubmitOperator(
        task_id=job,
        name=f"{NAME}-{job}",
        conn_id=NAME,
        application=f"{{{{ var.json.{NAME}.jobs }}}}/{job}.py",
        application_args=arguments,
        retries=2,
        retry_delay=timedelta(minutes=10),
        **options,
    )


@dag(NAME, schedule="@weekly", start_date=datetime(2004, 1, 1), catchup=False, max_active_runs=1)
def weekly():
    run = plan()
    select = submit("select", run["select"])
    nowcast = submit("nowcast", run["nowcast"], trigger_rule="none_failed")
    selection_is_due(run["selection"]) >> select >> record_selection(run["selection"]) >> nowcast


weekly()
