-- Findings and ended connections. `body` is JSON, compressed with zlib.
CREATE TABLE document (
    kind   TEXT    NOT NULL,
    number INTEGER NOT NULL,
    body   BLOB    NOT NULL,
    PRIMARY KEY (kind, number)
);

-- The minutes since 1970 in which the switch ran, and for how much of each.
CREATE TABLE minute (
    minute       INTEGER PRIMARY KEY,
    milliseconds INTEGER NOT NULL
);

-- What each part did in a minute. `part` is the first 8 bytes of the SHA-256 of "KIND NAME".
-- The rows are in order of time, so that a write touches only the last pages.
CREATE TABLE load (
    minute INTEGER NOT NULL,
    part   INTEGER NOT NULL,
    counts BLOB    NOT NULL,
    PRIMARY KEY (minute, part)
) WITHOUT ROWID;

-- One row: the number of the last connection, so that a restart gives none out again.
CREATE TABLE numbering (last_connection INTEGER NOT NULL);
INSERT INTO numbering VALUES (0);
