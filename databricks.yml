# A nightly relevance job. See docs/databricks.md.
bundle:
  name: ghostspark

variables:
  catalog:
    description: The Unity Catalog catalog of the table, the model and the results.
    default: main
  schema:
    description: Their schema. It must hold a volume named ghostspark.
    default: default
  table:
    description: The test table.
  model:
    description: The registered model and its alias, as name@alias.
  target:
    description: The column that the model predicts.
    default: ""
  command:
    description: run measures the relevances. review adds shares, curves and interactions, and takes longer.
    default: run
  notify:
    description: The email address that is told when a run fails or finds a change.
    default: ${workspace.current_user.userName}
  spark_version:
    description: The runtime of the classic targets.
    default: 16.4.x-cpu-ml-scala2.12
  node_type:
    description: The machines of the classic targets. The default is one of AWS.
    default: m6id.xlarge

artifacts:
  ghostspark:
    type: whl
    path: .
    build: python jobs/databricks_wheel.py
    files:
      - source: ./dist/databricks/*.whl
    # Compute that has a version already would not install it again.
    dynamic_version: true

resources:
  jobs:
    relevance:
      name: ghostspark-${bundle.target}
      max_concurrent_runs: 1
      timeout_seconds: 14400
      email_notifications:
        on_failure:
          - ${var.notify}
      schedule:
        quartz_cron_expression: 0 0 3 * * ?
        timezone_id: UTC
      parameters:
        - name: data
          default: "`${var.catalog}`.`${var.schema}`.`${var.table}`"
        - name: model
          default: models:/${var.catalog}.${var.schema}.${var.model}
        - name: target
          default: ${var.target}
        - name: where
          default: ""
        - name: threshold
          default: ""
        - name: run_key
          default: "{{job.start_time.iso_date}}"
      tasks:
        - task_key: relevance
          # Bad input and a change past the threshold fail the task on purpose. A retry would end alike.
          max_retries: 0
          python_wheel_task:
            package_name: ghostspark
            entry_point: ghostspark
            parameters:
              - ${var.command}
              - --data={{job.parameters.data}}
              - --model={{job.parameters.model}}
              - --target={{job.parameters.target}}
              - --where={{job.parameters.where}}
              - --threshold={{job.parameters.threshold}}
              - --run-key={{job.parameters.run_key}}
              - --output=/Volumes/${var.catalog}/${var.schema}/ghostspark/${bundle.target}/{{job.parameters.run_key}}
              - --results-table=`${var.catalog}`.`${var.schema}`.`ghostspark_${bundle.target}`
              - --tracking-uri=databricks
              - --experiment=/Users/${workspace.current_user.userName}/ghostspark-${bundle.target}
              - --compare-with=last-unchanged

# Each target adds the compute to the job above. Development mode pauses the schedule.
targets:
  dev:
    default: true
    mode: development
    resources: &serverless
      jobs:
        relevance:
          environments:
            - environment_key: ghostspark
              spec:
                environment_version: "4"
                dependencies:
                  - ./dist/databricks/*.whl
          tasks:
            - task_key: relevance
              environment_key: ghostspark
              # Serverless otherwise retries a failed task, whatever max_retries says.
              disable_auto_optimization: true

  prod:
    mode: production
    workspace: &deployed
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
    resources: *serverless

  dev_classic:
    mode: development
    resources: &classic
      jobs:
        relevance:
          job_clusters:
            - job_cluster_key: ghostspark
              new_cluster:
                spark_version: ${var.spark_version}
                node_type_id: ${var.node_type}
                data_security_mode: SINGLE_USER
                num_workers: 2
          tasks:
            - task_key: relevance
              job_cluster_key: ghostspark
              libraries:
                - whl: ./dist/databricks/*.whl

  prod_classic:
    mode: production
    workspace: *deployed
    resources: *classic
