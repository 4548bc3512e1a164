-- How far sources are trusted, the CRLs that have been read, and other CAs' labels.

UPDATE schema_info SET version = 3;

-- From this time no `good` is signed, unless the source has been read again.
ALTER TABLE sources ADD COLUMN trusted_until BIGINT;
-- For a CRL, its nextUpdate, which no `good` outlasts.
ALTER TABLE sources ADD COLUMN good_until BIGINT;
-- A digest for each contradicted expiry that an operator has confirmed.
ALTER TABLE sources ADD COLUMN accepted BYTEA;

-- The newest CRL and delta that have been applied, for each scope.
CREATE TABLE source_crls (
    issuer_id   BIGINT NOT NULL REFERENCES issuers,
    -- As JSON.
    coverage    TEXT NOT NULL,
    is_delta    BOOLEAN NOT NULL,
    number      BYTEA,
    this_update BIGINT NOT NULL,
    next_update BIGINT,
    PRIMARY KEY (issuer_id, coverage, is_delta)
);

-- A JSON object.
ALTER TABLE certificate_details ADD COLUMN labels TEXT;
