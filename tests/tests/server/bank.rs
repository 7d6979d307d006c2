//! Accounts whose total never changes, unless half of a batch is seen.

use tierkv_proto::Client;

use crate::support::number;

const ACCOUNTS: usize = 6;
pub const OPENING_BALANCE: i64 = 1000;

pub fn accounts() -> Vec<String> {
    (0..ACCOUNTS).map(|index| format!("account/{index}")).collect()
}

pub async fn open_accounts(client: &Client) {
    for account in accounts() {
        client.put(account, OPENING_BALANCE.to_string()).await.unwrap();
    }
}

#[track_caller]
pub fn assert_balanced(balances: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let total: i64 = balances.into_iter().map(|balance| number(balance.as_ref())).sum();
    assert_eq!(total, OPENING_BALANCE * ACCOUNTS as i64, "half a batch was seen");
}

/// Moves 1 between two accounts, and returns their indexes.
pub async fn transfer(client: &Client, rng: &mut fastrand::Rng) -> (usize, usize) {
    let from = rng.usize(..ACCOUNTS);
    let to = (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS;
    let keys = [from, to].map(|index| accounts().swap_remove(index));
    loop {
        let balances = client.multi_get(&keys).await.unwrap().into_iter().flatten();
        let mut batch = client.batch();
        for ((key, balance), change) in keys.iter().zip(balances).zip([-1, 1]) {
            batch = batch.put(key, (number(&balance) + change).to_string()).if_equals(key, balance);
        }
        if batch.commit().await.unwrap().is_applied() {
            return (from, to);
        }
    }
}
