-- The version of each issuer's configuration, who runs with which, and what the self-check finds.
-- The release before still runs on this schema. It inserts into some tables without naming their
-- columns, so those gain none.

UPDATE schema_info SET version = 4;

-- An issuer's configuration is its row of `issuers`, and `config`, `crl_signer` and `also_lists`
-- here. Triggers raise the version, so that it rises whichever release changes them.
ALTER TABLE signing ADD COLUMN config_version BIGINT NOT NULL DEFAULT 1;
-- A digest of the certificate and the algorithm that sign CRLs, and of `also_lists`.
ALTER TABLE signing ADD COLUMN crl_signer TEXT;
-- Issuers' ids with spaces between.
ALTER TABLE signing ADD COLUMN also_lists TEXT NOT NULL DEFAULT '';

CREATE FUNCTION raise_own_config_version() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.config_version := OLD.config_version + 1;
    RETURN NEW;
END $$;
CREATE TRIGGER config_version_rises BEFORE UPDATE ON signing FOR EACH ROW
    WHEN ((NEW.config, NEW.crl_signer, NEW.also_lists)
        IS DISTINCT FROM (OLD.config, OLD.crl_signer, OLD.also_lists))
    EXECUTE FUNCTION raise_own_config_version();

CREATE FUNCTION raise_config_version() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE signing SET config_version = config_version + 1 WHERE issuer_id = NEW.id;
    RETURN NULL;
END $$;
CREATE TRIGGER config_version_rises AFTER UPDATE ON issuers FOR EACH ROW
    WHEN ((NEW.policy, NEW.name, NEW.retired) IS DISTINCT FROM (OLD.policy, OLD.name, OLD.retired))
    EXECUTE FUNCTION raise_config_version();

-- A row for each running refresher and each issuer that it is configured for.
CREATE TABLE refreshers (
    issuer_id  BIGINT NOT NULL,
    -- Random, and new at each start.
    process    BIGINT NOT NULL,
    -- Its host and its configuration file.
    name       TEXT NOT NULL,
    -- Digests of the configuration that it offers. They are NULL while it cannot sign.
    settings   TEXT,
    crl_signer TEXT,
    problem    TEXT,
    live_until BIGINT NOT NULL,
    PRIMARY KEY (issuer_id, process)
) WITH (fillfactor = 40);

-- They tie a delegate to its record in `certificates`. Recant fills them in from the certificate,
-- for the rows that the release before wrote.
ALTER TABLE delegates ADD COLUMN serial BYTEA;
ALTER TABLE delegates ADD COLUMN expires_at BIGINT;
CREATE INDEX delegates_by_serial ON delegates (issuer_id, serial);
CREATE INDEX delegates_by_expiry ON delegates (expires_at);
CREATE TRIGGER retirement_is_permanent BEFORE UPDATE ON delegates FOR EACH ROW
    WHEN (OLD.retired_at IS NOT NULL AND NEW.retired_at IS NULL)
    EXECUTE FUNCTION refuse('a retired delegate cannot come back');

CREATE INDEX crls_by_number ON crls (issuer_id, number);
CREATE INDEX issuer_names_by_issuer ON issuer_names (issuer_id);

-- How far the self-check has walked each issuer.
CREATE TABLE checks (
    issuer_id    BIGINT PRIMARY KEY,
    -- The last serial checked, or NULL between walks.
    after_serial BYTEA,
    -- Milliseconds. The issuer that has waited longest goes next.
    stepped_at   BIGINT NOT NULL,
    -- When the last walk of its certificates ended.
    walked_at    BIGINT,
    -- The shard whose turn it is, or 0 for the full CRL, and when it is due.
    crl_scope    BIGINT NOT NULL,
    crl_due_at   BIGINT NOT NULL
);

-- The unexpired certificates in which the self-check found no response that would be served.
-- Storing a response deletes the row.
CREATE TABLE unserved (
    issuer_id BIGINT NOT NULL,
    serial    BYTEA NOT NULL,
    PRIMARY KEY (issuer_id, serial)
);

-- The CRLs in which the self-check found a fault. A row has its CRL built again, and counts only
-- while that CRL is the current one. The delta is checked with the full CRL, under scope 0.
CREATE TABLE crl_faults (
    issuer_id BIGINT NOT NULL,
    scope     BIGINT NOT NULL,
    -- NULL if there was no CRL.
    number    BYTEA,
    unlisted  BIGINT NOT NULL,
    PRIMARY KEY (issuer_id, scope)
);

-- One row, which a watching refresher updates twice a second. A replica is as old as its copy.
-- Milliseconds, or NULL until the first beat.
CREATE TABLE heartbeat (beat_at BIGINT);
INSERT INTO heartbeat VALUES (NULL);
