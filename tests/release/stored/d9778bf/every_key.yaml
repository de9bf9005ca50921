# Every key of the release. Those left blank cannot go with the others.
data: test.txt
query:
format: csv
where: id >= 20
delimiter: "|"
decimal: ","
thousands: "."
encoding: cp1252
header_row: 2
na_values: [gap, "?"]
model: model.joblib
target: label
features: [a, b, c, rooms]
method: [ghost, permutation]
ghost: ridge
groups:
  size: [b, c]
categorical: [rooms]
weight: w
by: región
ids: [id]
drop_missing: true
response: margin
train: test.txt
n-train: 5000
alpha: 0.05
repeats: 2
precision: 0.1
seed: 7
scorer: predict
output: out
effects: rows.parquet
results_table:
run_key: night-1
compare_with: last
threshold: 0.2
tracking_uri: sqlite:///runs.db
experiment: rents
no_mlflow: false
engine: local
remote:
verbose: true
