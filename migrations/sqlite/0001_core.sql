-- The twin of ../postgres/0001_core.sql, which explains the tables and columns.

CREATE TABLE schema_info (
    version        INTEGER NOT NULL,
    oldest_version INTEGER NOT NULL,
    oldest_release TEXT NOT NULL
) STRICT;
INSERT INTO schema_info VALUES (1, 1, '0.1.0');

CREATE TABLE issuers (
    id          INTEGER PRIMARY KEY,
    name        TEXT NOT NULL UNIQUE,
    identity    BLOB NOT NULL UNIQUE,
    certificate BLOB NOT NULL,
    policy      TEXT NOT NULL,
    retired     INTEGER NOT NULL DEFAULT FALSE,
    crl_seed    BLOB
) STRICT;

CREATE TABLE issuer_names (
    name      TEXT PRIMARY KEY,
    issuer_id INTEGER NOT NULL REFERENCES issuers
) STRICT;

CREATE TABLE certificates (
    issuer_id     INTEGER NOT NULL,
    serial        BLOB NOT NULL,
    version       INTEGER NOT NULL,
    detail        INTEGER NOT NULL,
    expires_at    INTEGER,
    revoked_at    INTEGER,
    reason        INTEGER CHECK (reason IN (0, 1, 2, 3, 4, 5, 6, 9, 10)),
    invalid_since INTEGER,
    released_at   INTEGER,
    place         INTEGER NOT NULL,
    is_ca         INTEGER NOT NULL,
    on_crl        INTEGER NOT NULL,
    in_source     INTEGER NOT NULL,
    holders       TEXT,
    PRIMARY KEY (issuer_id, serial),
    CHECK (revoked_at BETWEEN -631152000 AND 253402300799),
    CHECK (invalid_since BETWEEN -631152000 AND 253402300799),
    CHECK ((revoked_at IS NULL) = (reason IS NULL))
) STRICT, WITHOUT ROWID;
CREATE INDEX certificates_on_crl ON certificates (issuer_id, serial) WHERE on_crl;
CREATE INDEX certificates_by_place ON certificates (issuer_id, place) WHERE on_crl;
CREATE INDEX certificates_released ON certificates (issuer_id, released_at) WHERE released_at IS NOT NULL;

CREATE TABLE certificate_details (
    issuer_id  INTEGER NOT NULL,
    serial     BLOB NOT NULL,
    not_before INTEGER,
    subject    TEXT NOT NULL,
    key_hash   BLOB,
    der        BLOB,
    PRIMARY KEY (issuer_id, serial)
) STRICT;
CREATE INDEX certificate_details_key ON certificate_details (key_hash) WHERE key_hash IS NOT NULL;

CREATE TABLE certificate_names (
    name      TEXT NOT NULL,
    kind      TEXT NOT NULL,
    issuer_id INTEGER NOT NULL,
    serial    BLOB NOT NULL,
    PRIMARY KEY (name, kind, issuer_id, serial)
) STRICT, WITHOUT ROWID;

CREATE TABLE delegates (
    id          INTEGER PRIMARY KEY,
    issuer_id   INTEGER NOT NULL REFERENCES issuers,
    certificate BLOB NOT NULL,
    retired_at  INTEGER
) STRICT;

CREATE TABLE responses (
    issuer_id   INTEGER NOT NULL,
    serial      BLOB NOT NULL,
    version     INTEGER NOT NULL,
    this_update INTEGER,
    next_update INTEGER,
    refresh_at  INTEGER NOT NULL,
    delegate_id INTEGER,
    sha1        BLOB,
    sha256      BLOB,
    PRIMARY KEY (issuer_id, serial)
) STRICT;
CREATE INDEX responses_due ON responses (issuer_id, refresh_at, serial);
CREATE INDEX responses_expiry ON responses (issuer_id, next_update);

CREATE TABLE jobs (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    issuer_id    INTEGER NOT NULL,
    kind         INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    created_at   INTEGER NOT NULL,
    attempt      INTEGER NOT NULL DEFAULT 0,
    leased_until INTEGER NOT NULL DEFAULT 0,
    upto_at      INTEGER,
    upto_serial  BLOB,
    serials      BLOB NOT NULL
) STRICT;
CREATE INDEX jobs_order ON jobs (kind, id);

CREATE TABLE signing (
    issuer_id     INTEGER PRIMARY KEY REFERENCES issuers,
    config        TEXT,
    sweep_after   BLOB,
    refreshed_at  INTEGER,
    problem       TEXT,
    signer_expiry INTEGER,
    no_crl        TEXT
) STRICT;

CREATE TABLE signing_configs (
    issuer_id  INTEGER NOT NULL REFERENCES issuers,
    config     TEXT NOT NULL,
    refresher  TEXT NOT NULL,
    live_until INTEGER NOT NULL,
    PRIMARY KEY (issuer_id, config)
) STRICT;

CREATE TABLE leases (
    name         TEXT PRIMARY KEY,
    holder       INTEGER NOT NULL,
    leased_until INTEGER NOT NULL
) STRICT;

CREATE TABLE crls (
    issuer_id   INTEGER NOT NULL REFERENCES issuers,
    scope       INTEGER NOT NULL,
    number      BLOB NOT NULL,
    this_update INTEGER NOT NULL,
    next_update INTEGER NOT NULL,
    refresh_at  INTEGER NOT NULL,
    entries     INTEGER NOT NULL,
    size        INTEGER NOT NULL,
    as_of       INTEGER NOT NULL,
    config      TEXT NOT NULL,
    PRIMARY KEY (issuer_id, scope)
) STRICT;

CREATE TABLE crl_parts (
    issuer_id INTEGER NOT NULL,
    scope     INTEGER NOT NULL,
    number    BLOB NOT NULL,
    part      INTEGER NOT NULL,
    bytes     BLOB NOT NULL,
    PRIMARY KEY (issuer_id, scope, number, part)
) STRICT;

CREATE TABLE sources (
    issuer_id INTEGER NOT NULL REFERENCES issuers,
    name      TEXT NOT NULL,
    revokes   INTEGER NOT NULL,
    read_at   INTEGER,
    problem   TEXT,
    digests   BLOB NOT NULL,
    PRIMARY KEY (issuer_id, name)
) STRICT;

CREATE TABLE audit (
    id        INTEGER PRIMARY KEY,
    at        INTEGER NOT NULL,
    issuer_id INTEGER,
    serial    BLOB,
    action    TEXT NOT NULL,
    actor     TEXT NOT NULL,
    origin    TEXT NOT NULL,
    before    TEXT,
    after     TEXT,
    comment   TEXT
) STRICT;
CREATE INDEX audit_certificate ON audit (issuer_id, serial);

-- SQLite has one writer at a time, so the row's own number is gapless and in commit order.
CREATE TABLE changes (
    seq       INTEGER PRIMARY KEY,
    nonce     INTEGER NOT NULL,
    at        INTEGER NOT NULL,
    kind      TEXT NOT NULL,
    issuer_id INTEGER NOT NULL,
    serials   BLOB NOT NULL
) STRICT;
CREATE VIEW change_head AS SELECT max(seq) AS seq FROM changes;

CREATE TABLE status_marks (
    issuer_id INTEGER PRIMARY KEY,
    seq       INTEGER NOT NULL
) STRICT;
CREATE TRIGGER mark_status AFTER INSERT ON changes WHEN NEW.kind = 'status'
BEGIN
    INSERT OR REPLACE INTO status_marks VALUES (NEW.issuer_id, NEW.seq);
END;
INSERT INTO changes (nonce, at, kind, issuer_id, serials) VALUES (random(), 0, 'issuers', 0, x'');

CREATE TRIGGER revocation_is_permanent BEFORE UPDATE ON certificates
    WHEN OLD.reason <> 6 AND (NEW.reason IS NULL OR NEW.reason NOT IN (OLD.reason, 1) OR NEW.revoked_at > OLD.revoked_at)
BEGIN
    SELECT RAISE(ABORT, 'a permanent revocation cannot be undone');
END;
CREATE TRIGGER audit_is_not_updated BEFORE UPDATE ON audit
BEGIN
    SELECT RAISE(ABORT, 'audit records cannot be changed');
END;
CREATE TRIGGER audit_is_not_deleted BEFORE DELETE ON audit
BEGIN
    SELECT RAISE(ABORT, 'audit records cannot be changed');
END;
