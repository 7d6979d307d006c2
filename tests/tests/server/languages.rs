//! Node, Java and Go, each with its own gRPC.

use std::{path::Path, process::Command};

use tierkv_tests::{command, repository, run};

use crate::support::{Credentials, standard};

const EXAMPLE_OUTPUT: &str = "fruit/apple is red\nfruit/apple = red\nfruit/plum = blue\n";

fn in_repository(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.current_dir(repository()).env("no_grpc_proxy", "127.0.0.1");
    command
}

#[test]
fn node_runs_its_example_and_is_slowed_but_never_cut_off() {
    let modules = run(&mut in_repository(repository().join("scripts/node-env.sh"))).success();
    let server = standard().start();
    let node = |script: &str| {
        let arguments = [script, server.endpoint(), &server.pid().to_string()];
        run(in_repository("node").args(arguments).env("NODE_PATH", modules.trim_end())).success()
    };
    assert_eq!(node("clients/node/example.js"), EXAMPLE_OUTPUT);
    assert_eq!(node("tests/node/protocol.js"), "done\n");
}

#[test]
fn java_runs_its_example_and_shares_records_with_our_driver() {
    if !Path::new("/etc/debian_version").exists() {
        return eprintln!("skipped: only Debian and Ubuntu package grpc-java");
    }
    let (folder, binding) =
        (tempfile::tempdir().unwrap(), "ycsb/java/src/main/java/site/ycsb/db/tierkv");
    let class_path = run(in_repository(repository().join("scripts/build-java.sh"))
        .arg(folder.path())
        .args(["clients/java/Example.java", "tests/java/Protocol.java"])
        .args(["Connection", "Records"].map(|name| format!("{binding}/{name}.java"))))
    .success();
    let java = |class: &str| {
        let mut java = in_repository("java");
        java.args(["-ea", "-cp", class_path.trim_end(), class]);
        java
    };
    assert_eq!(run(java("Example").arg(standard().start().endpoint())).success(), EXAMPLE_OUTPUT);

    let credentials = Credentials::new();
    let server = credentials.tls_server().flag("--tokens", credentials.path("tokens")).start();
    let properties = [
        format!("tierkv.endpoint={}", server.endpoint()),
        format!("tierkv.tls_ca={}", credentials.path("ca.pem").display()),
        format!("tierkv.token_file={}", credentials.path("admin").display()),
    ];
    let load = "load grpc -P workloada -p recordcount=1 -p dataintegrity=true".split(' ');
    run(command("tierkv-ycsb").args(load).args(properties.iter().flat_map(|it| ["-p", it])))
        .success();
    let mut protocol = java("site.ycsb.db.tierkv.Protocol");
    assert_eq!(run(protocol.arg(server.pid().to_string()).args(&properties)).success(), "done\n");
}

#[test]
fn go_generates_its_messages() {
    let folder = tempfile::tempdir().unwrap();
    let output = format!("--go_out={}", folder.path().display());
    run(in_repository("protoc").args(["-Iproto", &output, "tierkv/v1/kv.proto"])).success();
    let source = std::fs::read_to_string(folder.path().join("tierkv/v1/kv.pb.go")).unwrap();
    assert!(source.contains("\npackage tierkvv1\n"));
}
