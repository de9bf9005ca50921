import pytest

from ghostspark.system.redaction import public_location, redact


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("postgresql://me:p@ss@db:5432/runs", "postgresql://***@db:5432/runs"),
        ("s3a://AKIA:se/cr+et@bucket/x", "s3a://***@bucket/x"),
        ("https://token123@example.org/x", "https://***@example.org/x"),
        ("https://example.org/x?sv=1&sig=abc%3D&se=2", "https://example.org/x?sv=1&sig=***&se=2"),
        (
            "https://b/x?X-Amz-Credential=a/b&X-Amz-Signature=c",
            "https://b/x?X-Amz-Credential=***&X-Amz-Signature=***",
        ),
        ("sc://host:443/;token=abc;use_ssl=true", "sc://host:443/;token=***;use_ssl=true"),
        ("jdbc:sqlserver://db;user=me;password=abc", "jdbc:sqlserver://db;user=me;password=***"),
        ("OPTIONS (user 'me', password 'a b')", "OPTIONS (user 'me', password '***')"),
        ("/home/me/s3a:/AKIA:secret@bucket", "/home/me/s3a:/***@bucket"),
        ("models:/rent@champion", None),
        ("abfss://data@account.dfs.core.windows.net/x", None),
        ("http://localhost:5000/users/me@example.org", None),
        ("The columns 'password', 'token' and 'key' are constant.", None),
    ],
)
def test_credentials_are_masked(given, shown):
    assert redact(given) == (shown or given) == redact(redact(given))


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("s3a://AKIA:se/cr+et@bucket/rows.csv", "s3a://bucket/rows.csv"),
        ("https://me:p@ss@host/rows.csv?sig=abc", "https://host/rows.csv"),
        ("abfss://container@account/rows.csv", None),
        ("hdfs://node:8020/me@home/rows.csv", None),
        ("data/rows-?.csv", None),
    ],
)
def test_a_location_is_shown_without_its_password_or_query(given, shown):
    assert public_location(given) == (shown or given)
