//! The client subcommands, as they are typed.

use tierkv_tests::{Server, command, run, run_with_input};

use crate::support::{noise, small};

fn output(server: &Server, line: &str) -> String {
    run(&mut server.cli(line.split(' '))).success()
}

#[test]
fn keys_are_stored_read_listed_and_removed() {
    let server = small().start();
    let tierkv = |line| output(&server, line);
    for line in ["put a/1 one", "put a/2 -2", "put b three --sync"] {
        assert_eq!(tierkv(line), "");
    }
    assert_eq!(tierkv("get a/1"), "one");
    assert_eq!(tierkv("get a/1 b"), "a/1\tone\nb\tthree\n");
    assert_eq!(tierkv("get b --json"), "{\"key\":\"b\",\"value\":\"three\"}\n");
    assert_eq!(tierkv("scan --prefix a/ --reverse"), "a/2\t-2\na/1\tone\n");
    assert_eq!(tierkv("scan --keys-only --after a/1 --limit 1"), "a/2\n");
    assert_eq!(tierkv("watch --after 1 --limit 2"), "2\tput\ta/2\t-2\n3\tput\tb\tthree\n");

    run(&mut server.cli(["put", "b", "x", "--if-absent"])).failure(1, "exists");
    run(&mut server.cli(["put", "b", "x", "--if-equals", "two"])).failure(1, "does not have");
    assert_eq!(tierkv("put b 4 --if-equals three --json"), "{\"sequence\":4}\n");
    run(&mut server.cli(["delete"])).failure(2, "required");
    run(&mut server.cli(["delete", "--prefix", ""])).failure(2, "no bounds");
    tierkv("delete --prefix a/");
    assert_eq!(tierkv("scan"), "b\t4\n");
    tierkv("delete b");
    run(&mut server.cli(["get", "b"])).failure(1, "no such key: b");
}

#[test]
fn a_namespace_is_told_where_its_values_go() {
    let server = small().start();
    let tierkv = |line: &str| output(&server, line);
    tierkv("namespace create events --values Inline");
    assert_eq!(tierkv("namespace configure events --json"), "{\"values\":\"inline\"}\n");
    assert_eq!(tierkv("namespace configure default"), "Its values are placed: auto.\n");
    assert!(tierkv("namespace configure events --values separate").contains("separate"));
    assert!(tierkv("stats").lines().any(|it| it.starts_with("events") && it.ends_with("separate")));
    run(&mut server.cli(["namespace", "configure", "events", "--values", "x"]))
        .failure(2, "inline");
}

#[test]
fn binary_data_survives_pipes_hex_and_json() {
    let server = small().start();
    let tierkv = |line| output(&server, line);
    let value = noise(1, 100_000);
    run_with_input(&mut server.cli(["put", "file"]), &value).success();
    assert_eq!(run(&mut server.cli(["get", "file"])).stdout, value);

    tierkv("put --hex 00ff 0x0a1b");
    assert_eq!(tierkv("get --hex 00FF"), "0a1b\n");
    assert_eq!(tierkv("scan --end a"), "\\x00\\xff\t\\n\\x1b\n");
    assert_eq!(tierkv("scan --end a --json"), "{\"key_hex\":\"00ff\",\"value\":\"\\n\\u001b\"}\n");
    run(&mut server.cli(["get", "--hex", "0g"])).failure(2, "not hexadecimal");
}

#[test]
fn printed_keys_are_accepted_back() {
    let server = small().start();
    let tierkv = |line: &str| output(&server, line);
    for key in ["00ff", "00ff00", "433a5c62", "433a5c62ff", "433a5c6e", "5c783030"] {
        tierkv(&format!("put --hex {key} 76"));
    }
    let all = tierkv("scan --keys-only");
    let keys: Vec<_> = all.lines().collect();
    assert_eq!(keys, [r"\x00\xff", r"\x00\xff\x00", r"C:\\b", r"C:\\b\xff", r"C:\\n", r"\\x00"]);
    for (index, key) in keys.iter().enumerate() {
        assert!(
            tierkv(&format!("scan --keys-only --after {key}"))
                .lines()
                .eq(keys[index + 1..].to_vec())
        );
        assert_eq!(tierkv(&format!("get --escaped {key}")), "v");
    }
    // Elsewhere a backslash stands for itself.
    assert_eq!(tierkv(r"get C:\n"), "v");
    assert_eq!(tierkv(r"scan --count --after C:\b"), "3\n");
    run(&mut server.cli(["get", r"C:\\b"])).failure(1, "--escaped");
    run(&mut server.cli(["get", "--escaped", r"C:\b"])).failure(2, "backslash");
}

#[test]
fn common_habits_work() {
    let folder = tempfile::tempdir().unwrap();
    let tier = ["--pmem-size", "16MiB", "--pmem-period", "1min30s", "--max-snapshot-lease", "1.5h"];
    let server = small().flag("--pmem", folder.path().join("tier")).args(tier).start();
    let tierkv = |line: &str| {
        let line = line.replace('@', server.endpoint());
        run(command("tierkv").args(line.split(' '))).success()
    };
    for key in ["a", "ab", "b", "c"] {
        tierkv(&format!("--endpoint @ put {key} 1"));
    }
    assert_eq!(tierkv("--timeout 1min30s namespace --endpoint=@ list"), "default\n");
    assert_eq!(tierkv("--endpoint @ -n default scan --count"), "4\n");
    tierkv("--endpoint @ delete a b");
    assert_eq!(tierkv("--json --endpoint @ scan --count --prefix a"), "{\"count\":1}\n");
    assert_eq!(tierkv("--endpoint @ watch a --after 0 --limit 2"), "1\tput\ta\t1\n6\tdelete\ta\n");
}

#[test]
fn a_server_is_managed() {
    let mut server = small().start();
    let tierkv = |line| output(&server, line);
    tierkv("namespace create sessions --ttl");
    tierkv("put -n sessions ann token --ttl 1h");
    assert_eq!(tierkv("namespace list"), "default\nsessions\tttl\n");
    assert!(tierkv("scan -n sessions --json").contains("expires_at_ms"));
    assert!(tierkv("watch -n sessions --after 0 --limit 1 --json").contains("expires_at_ms"));
    tierkv("flush");
    tierkv("compact -n sessions");
    assert_eq!(tierkv("health"), "serving\n");

    let stats = tierkv("stats");
    let row = |name| {
        stats
            .lines()
            .find(|line| line.starts_with(name))
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
    };
    assert!(stats.contains(" of 128.0 MiB"), "{stats}");
    assert_eq!(
        (&row("sessions")[..3], &row("Put")[..3]),
        (&["sessions", "(TTL)", "1"][..], &["Put", "1", "0"][..])
    );
    assert!(stats.lines().all(|line| line.chars().count() <= 100), "{stats}");

    tierkv("namespace drop sessions");
    run(&mut server.cli(["get", "-n", "sessions", "ann"])).failure(3, "sessions");
    // The port stays reserved, so that no other test's server can be mistaken for this one.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    server.stop();
    let endpoint = closed.local_addr().unwrap().to_string();
    run(&mut server.cli(["get", "key", "--endpoint", &endpoint])).failure(4, &endpoint);
}

#[test]
fn completions_cover_the_settings() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run(command("tierkv").args(["completions", shell])).success().contains("pmem-size")
        );
    }
}
