// The API's answers. /api/v1/openapi.json describes them in full.

/**
 * @typedef {object} Status
 * @property {string} name
 * @property {string} started
 * @property {string[]} peers
 * @property {string | null} database_error
 * @property {string | null} [archive_error]
 * @property {string} version
 * @property {{listen: string, advertise: string}[]} portals
 * @property {string[]} [intercepts]
 * @property {{interface: string}[]} [taps]
 * @property {Capture} [capture] Only from `view`.
 * @property {number} revision
 * @property {string | null} managed_by
 * @property {boolean} allow_faults
 * @property {string[]} faults
 * @property {boolean} unencrypted
 * @property {string} token
 * @property {"admin" | "read-only"} role
 */

/** @typedef {{files: string[], start: string, end: string, packets: number, records: number, unlisted_sessions: number, damage: string | null}} Capture */
/** @typedef {{kind: string, subject: string, message: string, since: string, state: string, side: string, sessions: number[], part: Part | null}} Problem */
/** @typedef {{state: string, problems: Problem[], unlisted: number}} Health */

/** @typedef {{kind: string, name: string}} Part */
/** @typedef {Record<"mean" | "p50" | "p90" | "p99", number>} Latency */
/** @typedef {Record<"reads" | "writes" | "others" | "read_bytes" | "written_bytes" | "failed" | "turned_away" | "aborts", number> & {latency: Latency | null}} Figures */
/** @typedef {Record<"time" | "round_trip" | "sent" | "resent", number>} Leg */
/** @typedef {Record<"host" | "switch" | "network" | "target", number> & {host_leg: Leg, hop_leg: Leg | null}} TimeSplit */
/** @typedef {Record<"read_sizes" | "write_sizes" | "depths", number[]> & {sequential: number, misaligned: number}} Shape */
/** @typedef {Figures & {time: number, seconds: number, latencies: number[]}} Point */
/** @typedef {Part & {state: string, problem: string | null, sessions: number, troubled_sessions: number, now: Figures, recent: Figures, time: TimeSplit | null}} PartLoad */

/**
 * @typedef {object} PartHistory
 * @property {PartLoad} load
 * @property {boolean} is_listed
 * @property {number[]} sessions
 * @property {number} start
 * @property {number} end
 * @property {TimeSplit | null} time
 * @property {Shape} shape
 * @property {Point[]} points
 * @property {TraceRecord[]} findings
 * @property {string | null} archive_error
 */

/** @typedef {{time: string, side: string, severity: string, reason: string}} Ended */

/**
 * @typedef {object} Connection
 * @property {number} id
 * @property {number} cid
 * @property {string} from
 * @property {string} portal
 * @property {number} pdus_from_initiator
 * @property {number} pdus_to_initiator
 * @property {{key: string, initiator?: string, target?: string, agreed?: string}[]} [negotiation]
 * @property {Ended | null} ended
 */

/**
 * @typedef {object} Session
 * @property {number} id
 * @property {string} type
 * @property {"login" | "active" | "ended"} state
 * @property {string} initiator
 * @property {string | null} alias
 * @property {string | null} target
 * @property {string} isid
 * @property {number} tsih
 * @property {string} from
 * @property {string | null} route
 * @property {string | null} via
 * @property {string | null} trunk
 * @property {string[]} path
 * @property {boolean} [observed]
 * @property {boolean} [intercepted]
 * @property {string} started
 * @property {Ended | null} ended
 * @property {number} commands
 * @property {number} completed
 * @property {number} errors
 * @property {number} bytes_read
 * @property {number} bytes_written
 * @property {number} latency_sum
 * @property {number} latency_max
 * @property {number} findings
 * @property {number} violations
 * @property {Connection[]} connections
 * @property {string} [health]
 * @property {TimeSplit} [time]
 * @property {Savings} [savings]
 */

/**
 * @typedef {object} Savings What a trunk's acceleration and compression have saved.
 * @property {boolean} [accelerate]
 * @property {boolean} [compress]
 * @property {number} accelerated_writes
 * @property {number} ordinary_writes
 * @property {number} round_trips_saved
 * @property {number | null} compression_ratio
 * @property {string | null} hindrance
 */

/**
 * @typedef {object} Hop
 * @property {string} address
 * @property {string} state
 * @property {string | null} [bind]
 * @property {string | null} [trunk]
 * @property {boolean} [drained]
 * @property {number | null} [latency]
 * @property {string | null} [error]
 * @property {string | null} [warning]
 * @property {Savings} [savings]
 */

/** @typedef {Hop & {sessions: number, commands: number, bytes: number, site: number | null}} SiteLink */
/** @typedef {{name: string, peer: string | null, error: string | null, health: string | null, sessions: number, links: SiteLink[]}} Site */
/** @typedef {{name: string, type: string, help: string, values: string[] | null, bytes: [number, number] | null}} Field */
/** A PDU, event or finding, with the keys that /fields lists. @typedef {Record<string, any>} TraceRecord */
/** A route, target, LUN, rule or sink, with the keys of the table file. @typedef {Record<string, any>} Entry */
/** @typedef {Record<string, Entry[]>} Table */

/** @typedef {{kind: string, name: string, action: string, position?: number, removed: string[], added: string[]}} Change */

/**
 * @typedef {object} Applied What a change of the table did, or would do.
 * @property {number} revision
 * @property {Change[]} changes
 * @property {string[]} warnings
 * @property {{kind: string, message: string}[]} [consequences]
 */

/**
 * @typedef {object} View What a page is given.
 * @property {HTMLElement} root
 * @property {string[]} path What follows the page's name in the URL.
 * @property {URLSearchParams} query
 * @property {AbortSignal} signal Fires when the user leaves the page.
 */

export {};
