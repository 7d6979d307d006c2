//! Where tests reach in. Without the feature `testing`, none of this does anything.

use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

fn variable(name: &str) -> Option<String> {
    cfg!(feature = "testing").then(|| std::env::var(format!("TIERKV_TEST_{name}")).ok())?
}

/// This node's own idea of the time, in milliseconds since 1970.
pub fn wall_clock() -> u64 {
    static SKEW: LazyLock<i64> =
        LazyLock::new(|| variable("CLOCK_SKEW_MS").and_then(|it| it.parse().ok()).unwrap_or(0));
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    (now.as_millis() as u64).saturating_add_signed(*SKEW)
}

pub fn is_sabotaged(how: &str) -> bool {
    static SABOTAGE: LazyLock<Option<String>> = LazyLock::new(|| variable("SABOTAGE"));
    cfg!(feature = "testing") && SABOTAGE.as_deref() == Some(how)
}

pub fn log_bytes() -> Option<u64> {
    variable("LOG_BYTES")?.parse().ok()
}

pub fn may_die_at(step: &str) {
    if variable("DIE_AT").is_some_and(|it| it == step) {
        std::process::abort();
    }
}
