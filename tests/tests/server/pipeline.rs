//! The bidirectional stream.

use tierkv_proto::Code;

use crate::support::{MIB, assert_refused, load, noise, row, small, wait_for_stat};

#[tokio::test]
async fn one_bad_operation_fails_alone() {
    let server = small().flag("--max-value-size", "1KiB").start();
    let mut pipeline = server.client().await.pipeline().await.unwrap();
    pipeline.sender.put("a", "1").put("b", noise(0, 2000)).put("c", "3");
    pipeline.sender.get("a").get(noise(0, 65 << 10)).get("b").get("c");
    let outcomes = pipeline.round_trip().await.unwrap().into_iter();
    let values: Vec<_> = outcomes.map(|it| it.into_value().map_err(|error| error.code())).collect();
    let refused = || Err(Code::InvalidArgument);
    let found = |value: &'static str| Ok(Some(value.into()));
    assert_eq!(
        values,
        [Ok(None), refused(), Ok(None), found("1"), refused(), Ok(None), found("3")]
    );

    assert_eq!(pipeline.round_trip().await.unwrap(), []);
    drop(pipeline.sender);
    assert_eq!(pipeline.receiver.next().await.unwrap(), None);
}

#[tokio::test]
async fn large_answers_and_many_messages_in_flight_keep_their_order() {
    let server = small().flag("--max-pipelines", "2").start();
    let client = server.client().await;
    load(&client, 300, 10_000).await;
    client.put("large", noise(0, 2 * MIB)).await.unwrap();
    let mut pipeline = client.pipeline().await.unwrap();
    let _second = client.pipeline().await.unwrap();
    assert_refused(client.pipeline().await, Code::ResourceExhausted, "max_pipelines");

    let send = async {
        for _ in 0..3 {
            (0..300).for_each(|index| _ = pipeline.sender.get(row(index)));
            pipeline.sender.get("large").send().await.unwrap();
        }
        for index in 0..3000 {
            pipeline.sender.put("last", index.to_string()).get("last").send().await.unwrap();
        }
    };
    let receive = async {
        let mut values = async || {
            let outcomes = pipeline.receiver.next().await.unwrap().unwrap();
            outcomes.into_iter().filter_map(|it| it.into_value().unwrap()).collect::<Vec<_>>()
        };
        let rows: Vec<_> =
            (0..300).map(|index| noise(index, 10_000)).chain([noise(0, 2 * MIB)]).collect();
        for _ in 0..3 {
            assert!(values().await == rows);
        }
        for index in 0..3000 {
            assert_eq!(values().await, [index.to_string()]);
        }
    };
    tokio::join!(send, receive);
    wait_for_stat(&client, "/server/in_flight_bytes/used", 0).await;
}
