-- Times are Unix seconds, but for leases, which are milliseconds by the database's clock.
-- A serial is a length byte followed by the contents of its DER INTEGER, so that byte order is
-- numeric order. A `serials` column is such serials end to end.
-- The tables that grow with the certificates have no foreign keys: nothing deletes an issuer or a
-- certificate, and the checks would cost as much as the writes.

CREATE TABLE schema_info (
    version        BIGINT NOT NULL,
    -- A binary whose newest migration is older than this must not use the database.
    oldest_version BIGINT NOT NULL,
    oldest_release TEXT NOT NULL,
    -- What the names of the runtime roles start with, if `recant roles` has made them.
    role_prefix    TEXT
);
INSERT INTO schema_info VALUES (1, 1, '0.1.0');

CREATE TABLE issuers (
    id          BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name        TEXT NOT NULL UNIQUE,
    -- SHA-256 of the subject and the key, which together are the issuer.
    identity    BYTEA NOT NULL UNIQUE,
    certificate BYTEA NOT NULL,
    policy      TEXT NOT NULL,
    retired     BOOLEAN NOT NULL DEFAULT FALSE,
    crl_seed    BYTEA
);

-- Every name an issuer has had. Old ones stay, because certificates carry them in URLs.
CREATE TABLE issuer_names (
    name      TEXT PRIMARY KEY,
    issuer_id BIGINT NOT NULL REFERENCES issuers
);

CREATE TABLE certificates (
    issuer_id     BIGINT NOT NULL,
    -- Raised by every change of status.
    version       BIGINT NOT NULL,
    -- What certificate_details holds: 0 nothing, 1 the subject, 2 a precertificate, 3 the certificate.
    detail        BIGINT NOT NULL,
    expires_at    BIGINT,
    revoked_at    BIGINT,
    reason        BIGINT CHECK (reason IN (0, 1, 2, 3, 4, 5, 6, 9, 10)),
    invalid_since BIGINT,
    released_at   BIGINT,
    -- What decides its shard: the one that its CRL URL names, or below zero, the end of its serial.
    place         BIGINT NOT NULL,
    is_ca         BOOLEAN NOT NULL,
    -- True from revocation until a CRL issued after expiry has listed it.
    on_crl        BOOLEAN NOT NULL,
    -- Whether a source says it is revoked.
    in_source     BOOLEAN NOT NULL,
    serial        BYTEA NOT NULL,
    -- The owners of its hold, as JSON.
    holders       TEXT,
    PRIMARY KEY (issuer_id, serial),
    -- From 1950 to 9999. A time that cannot be encoded would stop the issuer's CRLs.
    CHECK (revoked_at BETWEEN -631152000 AND 253402300799),
    CHECK (invalid_since BETWEEN -631152000 AND 253402300799),
    CHECK ((revoked_at IS NULL) = (reason IS NULL))
);
-- Holds all that a full CRL needs: serial order would otherwise visit the table at random.
CREATE INDEX certificates_on_crl ON certificates (issuer_id, serial)
    INCLUDE (expires_at, revoked_at, reason, invalid_since) WHERE on_crl;
CREATE INDEX certificates_by_place ON certificates (issuer_id, place) WHERE on_crl;
CREATE INDEX certificates_released ON certificates (issuer_id, released_at) WHERE released_at IS NOT NULL;

CREATE TABLE certificate_details (
    issuer_id   BIGINT NOT NULL,
    not_before  BIGINT,
    serial      BYTEA NOT NULL,
    subject     TEXT NOT NULL,
    -- SHA-256 of the SubjectPublicKeyInfo.
    key_hash    BYTEA,
    der         BYTEA,
    PRIMARY KEY (issuer_id, serial)
);
CREATE INDEX certificate_details_key ON certificate_details (key_hash) WHERE key_hash IS NOT NULL;

-- Subject alternative names, and common names that are not among them, in lower case.
CREATE TABLE certificate_names (
    issuer_id BIGINT NOT NULL,
    serial    BYTEA NOT NULL,
    kind      TEXT NOT NULL,
    name      TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (name, kind, issuer_id, serial)
);

-- The id is the start of the certificate's SHA-256, so one id always means one certificate.
CREATE TABLE delegates (
    id          BIGINT PRIMARY KEY,
    issuer_id   BIGINT NOT NULL REFERENCES issuers,
    certificate BYTEA NOT NULL,
    retired_at  BIGINT
);

CREATE TABLE responses (
    issuer_id   BIGINT NOT NULL,
    -- The version of the certificate that was signed. Only the current one is served.
    version     BIGINT NOT NULL,
    this_update BIGINT,
    next_update BIGINT,
    refresh_at  BIGINT NOT NULL,
    delegate_id BIGINT,
    serial      BYTEA NOT NULL,
    sha1        BYTEA,
    sha256      BYTEA,
    PRIMARY KEY (issuer_id, serial)
) WITH (autovacuum_vacuum_scale_factor = 0.1, toast_tuple_target = 8160);
CREATE INDEX responses_due ON responses (issuer_id, refresh_at, serial);
CREATE INDEX responses_expiry ON responses (issuer_id, next_update);

-- Batches of certificates to sign. A job is leased, and deleted with the write of its responses.
CREATE TABLE jobs (
    id           BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    issuer_id    BIGINT NOT NULL,
    -- Also the priority, lowest first.
    kind         BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    created_at   BIGINT NOT NULL,
    attempt      BIGINT NOT NULL DEFAULT 0,
    leased_until BIGINT NOT NULL DEFAULT 0,
    -- For a job cut from responses_due: its last key, after which the next job starts.
    upto_at      BIGINT,
    upto_serial  BYTEA,
    serials      BYTEA NOT NULL
);
CREATE INDEX jobs_order ON jobs (kind, id);
ALTER TABLE jobs ALTER serials SET STORAGE EXTERNAL;

CREATE TABLE signing (
    issuer_id     BIGINT PRIMARY KEY REFERENCES issuers,
    -- The signing configuration in force, by its fingerprint.
    config        TEXT,
    -- While everything is being re-signed: the last serial queued.
    sweep_after   BYTEA,
    -- The last refresh: when, what went wrong, and when its OCSP signer expires.
    refreshed_at  BIGINT,
    problem       TEXT,
    signer_expiry BIGINT,
    -- Why no CRL is made, if none is.
    no_crl        TEXT
);

CREATE TABLE signing_configs (
    issuer_id  BIGINT NOT NULL REFERENCES issuers,
    config     TEXT NOT NULL,
    refresher  TEXT NOT NULL,
    live_until BIGINT NOT NULL,
    PRIMARY KEY (issuer_id, config)
);

CREATE TABLE leases (
    name         TEXT PRIMARY KEY,
    holder       BIGINT NOT NULL,
    leased_until BIGINT NOT NULL
);

CREATE TABLE crls (
    issuer_id   BIGINT NOT NULL REFERENCES issuers,
    -- 0 is the full CRL, -1 its delta, and any other a shard.
    scope       BIGINT NOT NULL,
    -- 20 bytes, big-endian.
    number      BYTEA NOT NULL,
    this_update BIGINT NOT NULL,
    next_update BIGINT NOT NULL,
    refresh_at  BIGINT NOT NULL,
    entries     BIGINT NOT NULL,
    size        BIGINT NOT NULL,
    -- It reflects every change up to this one in the change log.
    as_of       BIGINT NOT NULL,
    config      TEXT NOT NULL,
    PRIMARY KEY (issuer_id, scope)
);

-- In parts, so that no statement carries a whole large CRL.
CREATE TABLE crl_parts (
    issuer_id BIGINT NOT NULL,
    scope     BIGINT NOT NULL,
    number    BYTEA NOT NULL,
    part      BIGINT NOT NULL,
    bytes     BYTEA NOT NULL,
    PRIMARY KEY (issuer_id, scope, number, part)
);
ALTER TABLE crl_parts ALTER bytes SET STORAGE EXTERNAL;

CREATE TABLE sources (
    issuer_id BIGINT NOT NULL REFERENCES issuers,
    name      TEXT NOT NULL,
    -- Whether it reports revocations, and so can lack some.
    revokes   BOOLEAN NOT NULL,
    read_at   BIGINT,
    problem   TEXT,
    -- A digest for each batch already applied.
    digests   BYTEA NOT NULL,
    PRIMARY KEY (issuer_id, name)
);

CREATE TABLE audit (
    id        BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at        BIGINT NOT NULL,
    issuer_id BIGINT,
    serial    BYTEA,
    action    TEXT NOT NULL,
    actor     TEXT NOT NULL,
    origin    TEXT NOT NULL,
    before    TEXT,
    after     TEXT,
    comment   TEXT
);
CREATE INDEX audit_certificate ON audit (issuer_id, serial);

-- The change log that responders follow.
CREATE TABLE changes (
    id        BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    seq       BIGINT UNIQUE,
    -- Random, so that a reader can tell its last entry from one that took its number after a restore.
    nonce     BIGINT NOT NULL,
    at        BIGINT NOT NULL,
    kind      TEXT NOT NULL,
    issuer_id BIGINT NOT NULL,
    serials   BYTEA NOT NULL
);
ALTER TABLE changes ALTER serials SET STORAGE EXTERNAL;
CREATE TABLE change_head (seq BIGINT NOT NULL);
INSERT INTO change_head VALUES (0);

-- Each issuer's latest change of status, kept after the log is pruned: a CRL before it is out of date.
CREATE TABLE status_marks (
    issuer_id BIGINT PRIMARY KEY,
    seq       BIGINT NOT NULL
);

-- An entry is numbered during COMMIT, under the lock on change_head. So numbers have no gaps and
-- become visible in order, and no client can stall while it holds that lock.
CREATE FUNCTION number_change() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    assigned BIGINT;
BEGIN
    UPDATE change_head SET seq = seq + 1 RETURNING seq INTO assigned;
    UPDATE changes SET seq = assigned WHERE id = NEW.id;
    IF NEW.kind = 'status' THEN
        INSERT INTO status_marks VALUES (NEW.issuer_id, assigned)
        ON CONFLICT (issuer_id) DO UPDATE SET seq = excluded.seq;
    END IF;
    PERFORM pg_notify('recant', '');
    RETURN NULL;
END $$;
-- With pg_temp last, a caller's temporary table cannot stand in for one of ours.
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION number_change() SET search_path = %I, pg_temp', current_schema());
END $$;
REVOKE ALL ON FUNCTION number_change() FROM PUBLIC;
CREATE CONSTRAINT TRIGGER number_change AFTER INSERT ON changes
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION number_change();
INSERT INTO changes (nonce, at, kind, issuer_id, serials) VALUES ((random() * 9e18)::BIGINT, 0, 'issuers', 0, '');

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '%', TG_ARGV[0] USING ERRCODE = 'integrity_constraint_violation';
END $$;

CREATE TRIGGER revocation_is_permanent BEFORE UPDATE ON certificates FOR EACH ROW
    WHEN (OLD.reason <> 6 AND (NEW.reason IS NULL OR NEW.reason NOT IN (OLD.reason, 1) OR NEW.revoked_at > OLD.revoked_at))
    EXECUTE FUNCTION refuse('a permanent revocation cannot be undone');
CREATE TRIGGER version_rises BEFORE UPDATE ON certificates FOR EACH ROW
    WHEN (NEW.version < OLD.version OR (NEW.version = OLD.version
        AND (NEW.revoked_at, NEW.reason) IS DISTINCT FROM (OLD.revoked_at, OLD.reason)))
    EXECUTE FUNCTION refuse('a change of status must raise the version');
CREATE TRIGGER expiry_only_extends BEFORE UPDATE ON certificates FOR EACH ROW
    WHEN (OLD.expires_at IS NOT NULL AND (NEW.expires_at IS NULL OR NEW.expires_at < OLD.expires_at))
    EXECUTE FUNCTION refuse('an expiry cannot be brought forward');
CREATE TRIGGER listed_until_expiry BEFORE UPDATE ON certificates FOR EACH ROW
    WHEN (NEW.reason IS NOT NULL AND NOT NEW.on_crl AND (OLD.on_crl OR OLD.reason IS NULL)
        AND (OLD.expires_at IS NULL OR NEW.expires_at > extract(epoch FROM now())
             OR NOT has_table_privilege('crls'::regclass, 'UPDATE')))
    EXECUTE FUNCTION refuse('a revoked certificate stays on the CRL until it has expired');
CREATE TRIGGER certificates_are_kept BEFORE DELETE OR TRUNCATE ON certificates
    EXECUTE FUNCTION refuse('certificates are never deleted');
CREATE TRIGGER audit_is_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit
    EXECUTE FUNCTION refuse('audit records cannot be changed');
