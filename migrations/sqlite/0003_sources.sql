-- How far sources are trusted, the CRLs that have been read, and other CAs' labels.

UPDATE schema_info SET version = 3;

-- From this time no `good` is signed, unless the source has been read again.
ALTER TABLE sources ADD COLUMN trusted_until INTEGER;
-- For a CRL, its nextUpdate, which no `good` outlasts.
ALTER TABLE sources ADD COLUMN good_until INTEGER;
-- A digest for each contradicted expiry that an operator has confirmed.
ALTER TABLE sources ADD COLUMN accepted BLOB;

-- The newest CRL and delta that have been applied, for each scope.
CREATE TABLE source_crls (
    issuer_id   INTEGER NOT NULL REFERENCES issuers,
    -- As JSON.
    coverage    TEXT NOT NULL,
    is_delta    INTEGER NOT NULL,
    number      BLOB,
    this_update INTEGER NOT NULL,
    next_update INTEGER,
    PRIMARY KEY (issuer_id, coverage, is_delta)
) STRICT;

-- A JSON object.
ALTER TABLE certificate_details ADD COLUMN labels TEXT;
