-- The twin of ../postgres/0002_operators.sql, which explains the tables and columns.

UPDATE schema_info SET version = 2;

CREATE TABLE tokens (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    name       TEXT NOT NULL,
    hash       BLOB NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    issuers    TEXT,
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    revoked_at INTEGER
) STRICT;
CREATE UNIQUE INDEX tokens_name ON tokens (name) WHERE revoked_at IS NULL;

CREATE TABLE sessions (
    hash       BLOB PRIMARY KEY,
    token_id   INTEGER NOT NULL REFERENCES tokens,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE tallies (
    issuer_id INTEGER NOT NULL,
    at        INTEGER NOT NULL,
    count     INTEGER NOT NULL CHECK (count > 0),
    actor     TEXT NOT NULL
) STRICT;
CREATE INDEX tallies_recent ON tallies (issuer_id, actor, at);

CREATE TABLE bulks (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    state       TEXT NOT NULL,
    issuers     TEXT NOT NULL,
    what        TEXT NOT NULL,
    reason      INTEGER NOT NULL,
    revoked_at  INTEGER,
    key_hash    BLOB,
    actor       TEXT NOT NULL,
    origin      TEXT NOT NULL,
    comment     TEXT,
    created_at  INTEGER NOT NULL,
    approved_by TEXT,
    findings    TEXT NOT NULL DEFAULT '{}',
    fingerprint BLOB,
    processed   INTEGER NOT NULL DEFAULT 0,
    revoked     INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX bulks_state ON bulks (state, id);

CREATE TABLE bulk_parts (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    bulk_id      INTEGER NOT NULL,
    issuer_id    INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    serials      BLOB NOT NULL,
    certificates TEXT NOT NULL
) STRICT;
CREATE INDEX bulk_parts_order ON bulk_parts (bulk_id, id);

CREATE TABLE bulk_misses (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    bulk_id INTEGER NOT NULL,
    line    INTEGER,
    problem TEXT NOT NULL
) STRICT;
CREATE INDEX bulk_misses_order ON bulk_misses (bulk_id, id);

CREATE TABLE blocked_keys (
    issuer_id INTEGER NOT NULL,
    key_hash  BLOB NOT NULL,
    reason    INTEGER NOT NULL,
    bulk_id   INTEGER NOT NULL,
    PRIMARY KEY (issuer_id, key_hash)
) STRICT;
