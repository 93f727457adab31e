-- Tokens besides the data directory's. Only their SHA-256 is kept, in hex.
CREATE TABLE api_token (
    name       TEXT   NOT NULL PRIMARY KEY,
    role       TEXT   NOT NULL,
    digest     TEXT   NOT NULL,
    created_at BIGINT NOT NULL -- seconds since 1970, UTC
);

CREATE TABLE audit_entry (
    number  BIGINT NOT NULL PRIMARY KEY,
    made_at BIGINT NOT NULL, -- seconds since 1970, UTC
    who     TEXT   NOT NULL,
    address TEXT   NOT NULL,
    what    TEXT   NOT NULL,
    detail  TEXT   NOT NULL
);
