-- The twin of ../postgres/0004_self_check.sql, which explains the tables and columns.

UPDATE schema_info SET version = 4;

ALTER TABLE signing ADD COLUMN config_version INTEGER NOT NULL DEFAULT 1;
ALTER TABLE signing ADD COLUMN crl_signer TEXT;
ALTER TABLE signing ADD COLUMN also_lists TEXT NOT NULL DEFAULT '';

CREATE TRIGGER signing_raises_config_version AFTER UPDATE OF config, crl_signer, also_lists ON signing
    WHEN (NEW.config, NEW.crl_signer, NEW.also_lists) IS NOT (OLD.config, OLD.crl_signer, OLD.also_lists)
BEGIN
    UPDATE signing SET config_version = config_version + 1 WHERE issuer_id = NEW.issuer_id;
END;
CREATE TRIGGER issuer_raises_config_version AFTER UPDATE OF policy, name, retired ON issuers
    WHEN (NEW.policy, NEW.name, NEW.retired) IS NOT (OLD.policy, OLD.name, OLD.retired)
BEGIN
    UPDATE signing SET config_version = config_version + 1 WHERE issuer_id = NEW.id;
END;

CREATE TABLE refreshers (
    issuer_id  INTEGER NOT NULL,
    process    INTEGER NOT NULL,
    name       TEXT NOT NULL,
    settings   TEXT,
    crl_signer TEXT,
    problem    TEXT,
    live_until INTEGER NOT NULL,
    PRIMARY KEY (issuer_id, process)
) STRICT, WITHOUT ROWID;

ALTER TABLE delegates ADD COLUMN serial BLOB;
ALTER TABLE delegates ADD COLUMN expires_at INTEGER;
CREATE INDEX delegates_by_serial ON delegates (issuer_id, serial);
CREATE INDEX delegates_by_expiry ON delegates (expires_at);

CREATE INDEX crls_by_number ON crls (issuer_id, number);
CREATE INDEX issuer_names_by_issuer ON issuer_names (issuer_id);

CREATE TABLE checks (
    issuer_id    INTEGER PRIMARY KEY,
    after_serial BLOB,
    stepped_at   INTEGER NOT NULL,
    walked_at    INTEGER,
    crl_scope    INTEGER NOT NULL,
    crl_due_at   INTEGER NOT NULL
) STRICT;

CREATE TABLE unserved (
    issuer_id INTEGER NOT NULL,
    serial    BLOB NOT NULL,
    PRIMARY KEY (issuer_id, serial)
) STRICT, WITHOUT ROWID;

CREATE TABLE crl_faults (
    issuer_id INTEGER NOT NULL,
    scope     INTEGER NOT NULL,
    number    BLOB,
    unlisted  INTEGER NOT NULL,
    PRIMARY KEY (issuer_id, scope)
) STRICT;

-- SQLite has no replicas, so nothing writes to this.
CREATE TABLE heartbeat (beat_at INTEGER) STRICT;
INSERT INTO heartbeat VALUES (NULL);
