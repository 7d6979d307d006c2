//! Every method that the server answers, and who may call it.

use crate::auth::Role;

macro_rules! methods {
    ($($method:ident: $role:expr,)*) => {
        /// A method of `tierkv.v1.Kv`, or of one of the standard services beside it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Method {
            $($method,)*
            HealthCheck,
            HealthList,
            HealthWatch,
            Reflection,
        }

        impl Method {
            pub const ALL: &[Self] = &[
                $(Self::$method,)*
                Self::HealthCheck,
                Self::HealthList,
                Self::HealthWatch,
                Self::Reflection,
            ];

            pub fn from_path(path: &str) -> Option<Self> {
                Some(match path {
                    $(concat!("/tierkv.v1.Kv/", stringify!($method)) => Self::$method,)*
                    "/grpc.health.v1.Health/Check" => Self::HealthCheck,
                    "/grpc.health.v1.Health/List" => Self::HealthList,
                    "/grpc.health.v1.Health/Watch" => Self::HealthWatch,
                    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"
                    | "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo" => {
                        Self::Reflection
                    }
                    _ => return None,
                })
            }

            /// The weakest role that may call it. Health needs none, since probes have no token.
            pub fn role(self) -> Option<Role> {
                match self {
                    $(Self::$method => Some($role),)*
                    Self::Reflection => Some(Role::ReadOnly),
                    Self::HealthCheck | Self::HealthList | Self::HealthWatch => None,
                }
            }
        }
    };
}

methods! {
    Get: Role::ReadOnly,
    Put: Role::ReadWrite,
    MultiGet: Role::ReadOnly,
    Scan: Role::ReadOnly,
    Watch: Role::ReadOnly,
    Delete: Role::ReadWrite,
    DeleteRange: Role::ReadWrite,
    Batch: Role::ReadWrite,
    CompareAndSwap: Role::ReadWrite,
    Pipeline: Role::ReadOnly,
    CreateSnapshot: Role::ReadOnly,
    RenewSnapshot: Role::ReadOnly,
    ReleaseSnapshot: Role::ReadOnly,
    ListNamespaces: Role::ReadOnly,
    CreateNamespace: Role::Admin,
    ConfigureNamespace: Role::Admin,
    DropNamespace: Role::Admin,
    Stats: Role::ReadOnly,
    Flush: Role::Admin,
    Compact: Role::Admin,
    Configure: Role::Admin,
    Backup: Role::Admin,
    ListBackups: Role::Admin,
    VerifyBackup: Role::Admin,
    RemoveBackup: Role::Admin,
    PruneBackups: Role::Admin,
}

impl Method {
    /// Whether a call may last for as long as its client likes. A stop ends these; others finish.
    /// A health watch ends by itself, once it has said so.
    pub fn is_open_ended(self) -> bool {
        use Method::*;
        matches!(self, Scan | Watch | Pipeline | Backup | VerifyBackup | Compact | Reflection)
    }
}
