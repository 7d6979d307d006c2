//! Every method that the server answers, and who may call it.

use crate::auth::Role;

macro_rules! methods {
    ($($service:literal { $($method:ident: $role:expr,)* })*) => {
        /// A method of ours, or of one of the standard services.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Method {
            $($($method,)*)*
            Locate,
            HealthCheck,
            HealthList,
            HealthWatch,
            Reflection,
        }

        impl Method {
            pub const ALL: &[Self] = &[
                $($(Self::$method,)*)*
                Self::Locate,
                Self::HealthCheck,
                Self::HealthList,
                Self::HealthWatch,
                Self::Reflection,
            ];

            pub fn from_path(path: &str) -> Option<Self> {
                Some(match path {
                    $($(concat!($service, stringify!($method)) => Self::$method,)*)*
                    "/tierkv.v1.Kv/Locate" => Self::Locate,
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

            /// Of a method that one node may pass to another.
            pub fn path(self) -> Option<&'static str> {
                match self {
                    $($(Self::$method => Some(concat!($service, stringify!($method))),)*)*
                    _ => None,
                }
            }

            /// The weakest role that may call it. Probes and joining nodes have no token.
            pub fn role(self) -> Option<Role> {
                match self {
                    $($(Self::$method => Some($role),)*)*
                    Self::Reflection => Some(Role::ReadOnly),
                    Self::Locate | Self::HealthCheck | Self::HealthList | Self::HealthWatch => None,
                }
            }
        }
    };
}

methods! {
    "/tierkv.v1.Kv/" {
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
        ListShards: Role::ReadOnly,
        SplitShard: Role::Admin,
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
    "/tierkv.v1.Cluster/" {
        InitCluster: Role::Admin,
        ClusterStatus: Role::ReadOnly,
        RemoveNode: Role::Admin,
        TransferLeader: Role::Admin,
        VerifyReplicas: Role::Admin,
    }
}

impl Method {
    /// Whether a node needs its cluster for this. The other methods act on the one node.
    pub fn needs_cluster(self) -> bool {
        use Method::*;
        let is_local = matches!(self, Stats | Flush | Compact | Configure | Reflection)
            || matches!(self, ListBackups | VerifyBackup | RemoveBackup | PruneBackups);
        self.role().is_some() && !is_local
    }

    /// Whether a call may last for as long as its client likes. A stop ends these; others finish.
    /// A health watch ends by itself, once it has said so.
    pub fn is_open_ended(self) -> bool {
        use Method::*;
        matches!(
            self,
            Scan | Watch
                | Pipeline
                | Backup
                | VerifyBackup
                | Compact
                | VerifyReplicas
                | RemoveNode
                | Reflection
        )
    }
}
