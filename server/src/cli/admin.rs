//! The subcommands that manage a running server.

use anyhow::{Context, Result};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::json;
use tierkv::settings::parse_switch;
use tierkv_proto::{
    Client,
    v1::{ConfigureRequest, ValuePlacement},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::{
    connection::{Remote, RemoteCommand},
    escapes::escape,
    exit::No,
    format::{Data, Range},
    output::Output,
    progress::Progress,
    shards::{ListShards, ShardingFlags, Split, describe_sharding},
    table::size,
};

#[derive(Subcommand)]
pub enum Namespace {
    /// List the namespaces
    List(Remote<ListNamespaces>),
    /// Create a namespace
    Create(Remote<CreateNamespace>),
    /// Show or change where a namespace stores its values
    Configure(Remote<ConfigureNamespace>),
    /// Show the shards of a sharded namespace, and where they are
    Shards(Remote<ListShards>),
    /// Split a sharded namespace at these keys, ahead of a load
    Split(Remote<Split>),
    /// Remove a namespace with all of its keys
    Drop(Remote<DropNamespace>),
}

impl Namespace {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List(command) => command.run(),
            Self::Create(command) => command.run(),
            Self::Configure(command) => command.run(),
            Self::Shards(command) => command.run(),
            Self::Split(command) => command.run(),
            Self::Drop(command) => command.run(),
        }
    }
}

#[derive(Args)]
pub struct ListNamespaces {
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for ListNamespaces {
    async fn run(self, client: Client) -> Result<()> {
        client.namespaces().await?.into_iter().try_for_each(|namespace| {
            let mut line =
                escape(namespace.name.as_bytes()) + if namespace.ttl { "\tttl" } else { "" };
            let mut json = json!({ "name": namespace.name, "ttl": namespace.ttl });
            describe_sharding(namespace.sharding.as_ref(), &mut json, &mut line);
            self.output.print(json, line)
        })
    }
}

#[derive(Args)]
pub struct CreateNamespace {
    /// Its name
    name: String,
    /// Let its keys expire; this cannot be changed later
    #[arg(long)]
    ttl: bool,
    #[command(flatten)]
    sharding: ShardingFlags,
    /// Where values of 512 bytes and up are stored [default: the server's --values]
    #[arg(long, ignore_case = true)]
    values: Option<Values>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Values {
    /// Separate, unless the namespace is scanned more than it is written
    Auto,
    /// Apart from the keys: best for writes and point reads
    Separate,
    /// With the keys: best for scans
    Inline,
}

impl From<Values> for ValuePlacement {
    fn from(values: Values) -> Self {
        match values {
            Values::Auto => Self::Auto,
            Values::Separate => Self::Separate,
            Values::Inline => Self::Inline,
        }
    }
}

impl RemoteCommand for CreateNamespace {
    async fn run(self, client: Client) -> Result<()> {
        match self.sharding.sharding() {
            Some(rules) => client.create_sharded_namespace(&self.name, self.ttl, rules).await?,
            None if self.ttl => client.create_ttl_namespace(&self.name).await?,
            None => client.create_namespace(&self.name).await?,
        };
        if let Some(values) = self.values {
            let placed = client.place_values(&self.name, values.into()).await;
            placed.context("the namespace was created, but its values were not placed")?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct ConfigureNamespace {
    /// Its name
    name: String,
    /// Where values of 512 bytes and up are stored
    #[arg(long, ignore_case = true)]
    values: Option<Values>,
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for ConfigureNamespace {
    async fn run(self, client: Client) -> Result<()> {
        let wanted = self.values.map_or(ValuePlacement::Unspecified, Into::into);
        let now = client.place_values(&self.name, wanted).await?;
        let now = now.as_str_name().trim_start_matches("VALUE_PLACEMENT_").to_lowercase();
        self.output.print(json!({ "values": now }), format!("Its values are placed: {now}."))
    }
}

#[derive(Args)]
pub struct DropNamespace {
    /// Its name
    name: String,
}

impl RemoteCommand for DropNamespace {
    async fn run(self, client: Client) -> Result<()> {
        Ok(client.drop_namespace(&self.name).await?)
    }
}

#[derive(Args)]
pub struct Health {
    /// Ask whether reads and writes would be answered, which takes a leader in a cluster
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Health {
    async fn run(self, client: Client) -> Result<()> {
        let mut health = HealthClient::new(client.channel());
        let service = if self.ready { "tierkv.v1.Kv" } else { "" }.into();
        let reply = health.check(HealthCheckRequest { service }).await;
        let serving = reply.map_err(tierkv_proto::Error::from)?.into_inner().status()
            == ServingStatus::Serving;
        self.output.print(
            json!({ "serving": serving }),
            if serving { "serving" } else { "not serving" },
        )?;
        if serving { Ok(()) } else { Err(No("`tierkv stats` shows the cause".into()).into()) }
    }
}

#[derive(Args)]
pub struct Flush {}

impl RemoteCommand for Flush {
    async fn run(self, client: Client) -> Result<()> {
        let _progress = Progress::start("Flushing");
        Ok(client.flush().await?)
    }
}

#[derive(Args)]
#[command(mut_arg("json", |json| json.hide(true)))]
pub struct Compact {
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Compact {
    async fn run(self, client: Client) -> Result<()> {
        let range = self.range.parse(&self.data)?;
        let _progress = Progress::start("Compacting");
        Ok(self.data.scope(&client).compact(range).await?)
    }
}

#[derive(Args)]
pub struct Configure {
    /// The bound on the server's memory, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = tierkv::settings::parse_size)]
    memory: Option<u64>,
    /// Empty the caches and read past them, or use them again
    #[arg(long, value_name = "on|off", value_parser = parse_switch)]
    bypass_cache: Option<bool>,
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Configure {
    async fn run(self, client: Client) -> Result<()> {
        let changes = ConfigureRequest { memory: self.memory, bypass_cache: self.bypass_cache };
        let now = client.configure(changes).await?;
        let cache = if now.bypass_cache { "bypassed" } else { "in use" };
        let text = format!("The memory budget is {}, and the cache is {cache}.", size(now.memory));
        self.output.print(json!({ "memory": now.memory, "bypass_cache": now.bypass_cache }), text)
    }
}
