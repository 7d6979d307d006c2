//! More parts of tables than the process may have open.

use crate::support::{device_flags, folders, noise, row, small};

const VALUES: usize = 150;
const VALUE_BYTES: usize = 300_000;

#[tokio::test]
async fn many_files_on_many_devices_are_read_and_written_within_the_usual_limit() {
    let root = tempfile::tempdir().unwrap();
    let devices = folders(root.path(), "device", 16);
    let mut server = small().args(device_flags(&devices)).open_file_limit(1024).start();
    let value = |index: usize| noise(index as u64, VALUE_BYTES);

    // The second round begins with every file closed and nothing cached.
    for (first, stored) in [(0, VALUES), (VALUES, VALUES + 10)] {
        let client = server.client().await;
        for index in first..stored {
            client.put(row(index), value(index)).await.unwrap();
            client.flush().await.unwrap();
        }
        for index in 0..stored {
            assert!(client.get(row(index)).await.unwrap() == Some(value(index)), "value {index}");
        }
        client.with_sync(true).put("after", "the reads").await.unwrap();
        client.flush().await.unwrap();
        server.restart();
    }
}
