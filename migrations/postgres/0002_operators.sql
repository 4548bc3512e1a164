-- Tokens, bulk revocations, and the limit on what one operator may revoke.

UPDATE schema_info SET version = 2;

CREATE TABLE tokens (
    id         BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name       TEXT NOT NULL,
    -- SHA-256. A token has 256 random bits, so a slow hash would add nothing.
    hash       BYTEA NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    -- Issuers' ids with spaces between, or NULL for all.
    issuers    TEXT,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    revoked_at BIGINT
);
CREATE UNIQUE INDEX tokens_name ON tokens (name) WHERE revoked_at IS NULL;

-- Sign-ins to the console. One lasts no longer than its token.
CREATE TABLE sessions (
    hash       BYTEA PRIMARY KEY,
    token_id   BIGINT NOT NULL REFERENCES tokens,
    expires_at BIGINT NOT NULL
);

-- What each operator has revoked without approval, for issuers that limit it.
CREATE TABLE tallies (
    issuer_id BIGINT NOT NULL,
    at        BIGINT NOT NULL,
    count     BIGINT NOT NULL CHECK (count > 0),
    actor     TEXT NOT NULL
);
CREATE INDEX tallies_recent ON tallies (issuer_id, actor, at);

CREATE TABLE bulks (
    id          BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    state       TEXT NOT NULL,
    issuers     TEXT NOT NULL,
    -- What was asked for, in words.
    what        TEXT NOT NULL,
    reason      BIGINT NOT NULL,
    -- NULL until it starts, unless a time was given.
    revoked_at  BIGINT,
    key_hash    BYTEA,
    actor       TEXT NOT NULL,
    origin      TEXT NOT NULL,
    comment     TEXT,
    created_at  BIGINT NOT NULL,
    approved_by TEXT,
    -- What matching found, as JSON, and a digest of what it is to revoke.
    findings    TEXT NOT NULL DEFAULT '{}',
    fingerprint BYTEA,
    processed   BIGINT NOT NULL DEFAULT 0,
    revoked     BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX bulks_state ON bulks (state, id);

-- The work that is left. A part is deleted in the transaction that revokes its certificates.
CREATE TABLE bulk_parts (
    id           BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    bulk_id      BIGINT NOT NULL,
    issuer_id    BIGINT NOT NULL,
    -- How many of its certificates no earlier part has.
    size         BIGINT NOT NULL,
    serials      BYTEA NOT NULL,
    -- In PEM, those that were given whole.
    certificates TEXT NOT NULL
);
CREATE INDEX bulk_parts_order ON bulk_parts (bulk_id, id);

CREATE TABLE bulk_misses (
    id      BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    bulk_id BIGINT NOT NULL,
    line    BIGINT,
    problem TEXT NOT NULL
);
CREATE INDEX bulk_misses_order ON bulk_misses (bulk_id, id);

-- A certificate with one of these keys is revoked as it is registered.
CREATE TABLE blocked_keys (
    issuer_id BIGINT NOT NULL,
    key_hash  BYTEA NOT NULL,
    reason    BIGINT NOT NULL,
    bulk_id   BIGINT NOT NULL,
    PRIMARY KEY (issuer_id, key_hash)
);

ALTER TABLE bulk_parts ALTER serials SET STORAGE EXTERNAL;
