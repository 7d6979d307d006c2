//! The whole database on the simulated disk: each promise that it makes under faults.

mod devices;
mod failed_io;
mod full_disk;
mod hidden_writes;
mod interrupted;
mod ledger;
mod lost_ring;
mod machine;
mod power_loss;
mod recycling;
mod rot;
mod stale_tier;
mod transfers;
