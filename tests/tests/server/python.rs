//! A client in another language, generated from the .proto file.

use std::{path::Path, process::Command};

use tierkv_tests::{repository, run};

use crate::support::Credentials;

#[test]
fn a_python_client_uses_every_method_over_tls_with_a_token() {
    let mut install = Command::new(repository().join("scripts/python-env.sh"));
    let python = run(install.arg(repository().join("tests/python/requirements.txt"))).success();
    let credentials = Credentials::new();
    let server = (credentials.tls_server())
        .flag("--tokens", credentials.path("tokens"))
        .flag("--backup-dir", credentials.path("backups"))
        .start();
    let python = || {
        let mut python = Command::new(python.trim_end());
        python.current_dir(repository()).env("PYTHONPATH", server.scratch());
        // Otherwise gRPC would send even loopback traffic to a proxy that the environment names.
        python.env("no_grpc_proxy", "127.0.0.1");
        python
    };
    let outputs = ["python", "pyi", "grpc_python"]
        .map(|kind| format!("--{kind}_out={}", server.scratch().display()));
    run(python()
        .args(["-m", "grpc_tools.protoc", "-Iproto", "proto/tierkv/v1/kv.proto"])
        .args(outputs))
    .success();

    let script = |path: &str, token: &Path| {
        run(python().args([path, server.endpoint()]).arg(credentials.path("ca.pem")).arg(token))
            .success()
    };
    let example = script("proto/examples/client.py", &credentials.path("read-write"));
    assert_eq!(example, "fruit/apple is red\nfruit/apple = red\nfruit/plum = blue\n");
    assert_eq!(
        script("tests/python/every_method.py", &credentials.path("tokens")),
        "22 methods used and refused\n"
    );
}
