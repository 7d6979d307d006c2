//! Python: a client generated from the .proto file, and our own package.

use std::{path::Path, process::Command};

use tierkv_tests::{binary, repository, run};

use crate::support::{Credentials, standard};

fn python() -> String {
    let mut install = Command::new(repository().join("scripts/python-env.sh"));
    let path = run(install.arg(repository().join("tests/python/requirements.txt"))).success();
    path.trim_end().to_owned()
}

#[test]
fn a_python_client_uses_every_method_over_tls_with_a_token() {
    let python = python();
    let credentials = Credentials::new();
    let server = (credentials.tls_server())
        .flag("--tokens", credentials.path("tokens"))
        .flag("--backup-dir", credentials.path("backups"))
        .start();
    let python = || {
        let mut python = Command::new(&python);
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
        "29 methods used and refused\n"
    );
}

#[test]
fn the_python_package_passes_its_tests_once_installed_from_its_wheel() {
    let (python, folder, credentials) =
        (python(), tempfile::tempdir().unwrap(), Credentials::new());
    let package = repository().join("clients/python");
    let mut install = Command::new(&python);
    install.args(["-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index"]);
    run(install.arg("--target").arg(folder.path()).arg(&package)).success();
    run(Command::new(&python)
        .args(["-B", "-m", "unittest", "discover", "--start-directory"])
        .arg(package.join("tests"))
        .env("PYTHONPATH", folder.path())
        .env("TIERKV_BINARY", binary("tierkv"))
        .env("TIERKV_CREDENTIALS", credentials.path("")))
    .success();
}

#[test]
fn grpcio_gets_what_the_grpc_documents_promise() {
    let python = python();
    for scenario in ["requests", "services", "stop", "revocation"] {
        let credentials = Credentials::new();
        let server = standard().flag("--tokens", credentials.path("tokens")).start();
        run(Command::new(&python)
            .arg("-B")
            .arg(repository().join("tests/python/protocol.py"))
            .args([scenario, server.endpoint(), &server.pid().to_string()])
            .arg(credentials.path("tokens"))
            .env("PYTHONPATH", repository().join("clients/python/src"))
            .env("no_grpc_proxy", "127.0.0.1"))
        .success();
    }
}
