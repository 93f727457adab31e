-- Each row is a whole table, as the JSON that the API serves. The highest revision is in force.
-- The primary key makes two writers that start from the same revision conflict.
CREATE TABLE table_revision (
    revision BIGINT NOT NULL PRIMARY KEY,
    saved_at BIGINT NOT NULL, -- seconds since 1970, UTC
    reason   TEXT   NOT NULL,
    document TEXT   NOT NULL
);
