//! The numeric codes of RFC 7143, section 11. Each is an open set: a relay carries unknown values.

use std::fmt;

macro_rules! codes {
    ($(#[$doc:meta])* $type:ident($int:ty) { $($name:ident = $value:literal $words:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $type(pub $int);

        impl $type {
            $(pub const $name: Self = Self($value);)*

            pub fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($words),)*
                    _ => None,
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.name() {
                    Some(name) => f.write_str(name),
                    None => write!(f, "{:#04x}", self.0),
                }
            }
        }
    };
}

codes! {
    Opcode(u8) {
        NOP_OUT = 0x00 "NOP-Out",
        SCSI_COMMAND = 0x01 "SCSI Command",
        TASK_REQUEST = 0x02 "Task Management Request",
        LOGIN_REQUEST = 0x03 "Login Request",
        TEXT_REQUEST = 0x04 "Text Request",
        DATA_OUT = 0x05 "Data-Out",
        LOGOUT_REQUEST = 0x06 "Logout Request",
        SNACK = 0x10 "SNACK",
        NOP_IN = 0x20 "NOP-In",
        SCSI_RESPONSE = 0x21 "SCSI Response",
        TASK_RESPONSE = 0x22 "Task Management Response",
        LOGIN_RESPONSE = 0x23 "Login Response",
        TEXT_RESPONSE = 0x24 "Text Response",
        DATA_IN = 0x25 "Data-In",
        LOGOUT_RESPONSE = 0x26 "Logout Response",
        R2T = 0x31 "R2T",
        ASYNC_MESSAGE = 0x32 "Async Message",
        REJECT = 0x3f "Reject",
    }
}

impl Opcode {
    /// The opcode in the first byte of a PDU.
    pub fn of_first_byte(byte: u8) -> Self {
        Self(byte & 0x3f)
    }

    pub fn is_from_target(self) -> bool {
        self.0 & 0x20 != 0
    }

    /// Whether it has a CmdSN and gets a response.
    pub fn is_request(self) -> bool {
        self.0 <= Self::LOGOUT_REQUEST.0 && self != Self::DATA_OUT
    }

    pub fn is_vendor_specific(self) -> bool {
        matches!(self.0, 0x1c..=0x1e | 0x3c..=0x3e)
    }

    pub fn carries_text(self) -> bool {
        matches!(
            self,
            Self::LOGIN_REQUEST | Self::LOGIN_RESPONSE | Self::TEXT_REQUEST | Self::TEXT_RESPONSE
        )
    }
}

codes! {
    /// Status-Class and Status-Detail of a Login Response (11.13.5).
    LoginStatus(u16) {
        SUCCESS = 0x0000 "success",
        MOVED_TEMPORARILY = 0x0101 "target moved temporarily",
        MOVED_PERMANENTLY = 0x0102 "target moved permanently",
        INITIATOR_ERROR = 0x0200 "initiator error",
        AUTHENTICATION_FAILURE = 0x0201 "authentication failure",
        AUTHORIZATION_FAILURE = 0x0202 "authorization failure",
        NOT_FOUND = 0x0203 "target not found",
        TARGET_REMOVED = 0x0204 "target removed",
        UNSUPPORTED_VERSION = 0x0205 "unsupported version",
        TOO_MANY_CONNECTIONS = 0x0206 "too many connections",
        MISSING_PARAMETER = 0x0207 "missing parameter",
        CANNOT_INCLUDE = 0x0208 "cannot include in session",
        SESSION_TYPE_UNSUPPORTED = 0x0209 "session type not supported",
        NO_SUCH_SESSION = 0x020a "session does not exist",
        INVALID_DURING_LOGIN = 0x020b "invalid during login",
        TARGET_ERROR = 0x0300 "target error",
        SERVICE_UNAVAILABLE = 0x0301 "service unavailable",
        OUT_OF_RESOURCES = 0x0302 "out of resources",
    }
}

impl LoginStatus {
    pub fn is_success(self) -> bool {
        self.0 >> 8 == 0
    }

    pub fn is_redirect(self) -> bool {
        self.0 >> 8 == 1
    }

    /// What a passive controller says of a target that its partner serves.
    pub fn lacks_target(self) -> bool {
        matches!(self, Self::NOT_FOUND | Self::TARGET_REMOVED)
    }

    pub fn is_target_error(self) -> bool {
        self.0 >> 8 == 3
    }
}

codes! {
    Stage(u8) {
        SECURITY = 0 "security",
        OPERATIONAL = 1 "operational",
        FULL_FEATURE = 3 "full feature",
    }
}

codes! {
    RejectReason(u8) {
        DATA_DIGEST_ERROR = 0x02 "data digest error",
        SNACK_REJECT = 0x03 "SNACK reject",
        PROTOCOL_ERROR = 0x04 "protocol error",
        NOT_SUPPORTED = 0x05 "command not supported",
        TOO_MANY_IMMEDIATE = 0x06 "too many immediate commands",
        TASK_IN_PROGRESS = 0x07 "task in progress",
        INVALID_DATA_ACK = 0x08 "invalid data ack",
        INVALID_FIELD = 0x09 "invalid PDU field",
        OUT_OF_RESOURCES = 0x0a "out of resources",
        WAITING_FOR_LOGOUT = 0x0c "waiting for logout",
    }
}

codes! {
    TaskFunction(u8) {
        ABORT_TASK = 1 "ABORT TASK",
        ABORT_TASK_SET = 2 "ABORT TASK SET",
        CLEAR_ACA = 3 "CLEAR ACA",
        CLEAR_TASK_SET = 4 "CLEAR TASK SET",
        LOGICAL_UNIT_RESET = 5 "LOGICAL UNIT RESET",
        TARGET_WARM_RESET = 6 "TARGET WARM RESET",
        TARGET_COLD_RESET = 7 "TARGET COLD RESET",
        TASK_REASSIGN = 8 "TASK REASSIGN",
    }
}

codes! {
    TaskResponse(u8) {
        COMPLETE = 0 "function complete",
        NO_SUCH_TASK = 1 "task does not exist",
        NO_SUCH_LUN = 2 "LUN does not exist",
        STILL_ALLEGIANT = 3 "task still allegiant",
        REASSIGNMENT_UNSUPPORTED = 4 "reassignment not supported",
        UNSUPPORTED = 5 "function not supported",
        UNAUTHORIZED = 6 "authorization failed",
        REJECTED = 255 "function rejected",
    }
}

codes! {
    LogoutReason(u8) {
        CLOSE_SESSION = 0 "close the session",
        CLOSE_CONNECTION = 1 "close the connection",
        RECOVERY = 2 "remove the connection for recovery",
    }
}

codes! {
    LogoutResponse(u8) {
        CLOSED = 0 "closed",
        NO_SUCH_CONNECTION = 1 "CID not found",
        RECOVERY_UNSUPPORTED = 2 "connection recovery not supported",
        CLEANUP_FAILED = 3 "cleanup failed",
    }
}

codes! {
    SnackType(u8) {
        DATA_OR_R2T = 0 "Data/R2T",
        STATUS = 1 "Status",
        DATA_ACK = 2 "DataACK",
        R_DATA = 3 "R-Data",
    }
}

codes! {
    AsyncEvent(u8) {
        SCSI = 0 "SCSI event",
        REQUEST_LOGOUT = 1 "logout requested",
        DROP_CONNECTION = 2 "connection will be dropped",
        DROP_SESSION = 3 "session will be dropped",
        REQUEST_NEGOTIATION = 4 "negotiation requested",
        TASKS_TERMINATED = 5 "tasks terminated",
        VENDOR = 255 "vendor specific",
    }
}
