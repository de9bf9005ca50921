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
ghost: ridge
groups:
  size: [b, c]
categorical: [rooms]
weight: w
ids: [id]
drop_missing: true
response: margin
train: test.txt
seed: 7
scorer: predict
weight_kind: sampling
cluster: id
loss: brier
output: out
run_key: night-1
tracking_uri: sqlite:///runs.db
experiment: rents
no_mlflow: false
as_text: [región]
engine: local
remote:
verbose: true
tolerance: 0.5
