//! `import`, on files as people and their programs save them.

use std::process::Command;

use tierkv_tests::{Output, Server, run, run_with_input};

use crate::support::small;

/// Imports into an emptied database.
fn import(server: &Server, flags: &str, input: impl AsRef<[u8]>) -> Output {
    run(&mut server.cli(["delete", "--all"])).success();
    run_with_input(server.cli(["import", "-"]).args(flags.split_whitespace()), input.as_ref())
}

fn stored(server: &Server) -> String {
    run(&mut server.cli(["scan"])).success()
}

#[test]
fn a_table_loads_alike_however_it_was_saved() {
    const STORED: &str = "a b\t1,5\ncafé\tsay \"hi\"; bye\nempty\t\n";
    const CLEAN: &str = "key,value\na b,\"1,5\"\ncafé,\"say \"\"hi\"\"; bye\"\nempty,\n";
    let server = small().start();
    let check = |flags: &str, input: &[u8]| {
        let shown = String::from_utf8_lossy(input);
        let output = import(&server, flags, input);
        assert_eq!(
            (&*output.stdout, &*stored(&server)),
            (&b"Imported 3 records.\n"[..], STORED),
            "{shown}{}",
            output.stderr
        );
    };
    let rows = CLEAN.split_once('\n').unwrap().1;
    let semicolons = "Key ; VALUE\na b;1,5\ncafé;\"say \"\"hi\"\"; bye\"\nempty;\n";
    for text in [
        CLEAN,
        rows,
        CLEAN.trim_end(),
        semicolons,
        &CLEAN.replace(",v", ", v").replace(",\"", ", \""),
        &format!("sep=;\n{semicolons}"),
        &semicolons
            .replace(";1", "\t1")
            .replace(" ; ", "\t")
            .replace("é;", "é\t")
            .replace("y;", "y\t"),
        &format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        &CLEAN.replace('\n', "\r"),
        &CLEAN.replace('\n', ",,\n,,,\n\n"),
        &format!("Stock list,\n,\nAs of May 1, 2026, at noon\n{CLEAN}"),
        "id,value,key\n1,\"1,5\",a b\n2,\"say \"\"hi\"\"; bye\",café\n3,,empty\n",
    ] {
        check("", text.as_bytes());
    }
    for mark in ["", "\u{feff}"] {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            check("", &format!("{mark}{CLEAN}").encode_utf16().flat_map(bytes).collect::<Vec<_>>());
        }
    }
    check("--encoding windows-1252", &CLEAN.chars().map(|it| it as u8).collect::<Vec<_>>());
    check("--header", format!("Item,Note\n{rows}").as_bytes());
    check("--escaped", STORED.as_bytes());
    let wide = "Report\nNote,Id,Item\n\"1,5\",1,a b\n\"say \"\"hi\"\"; bye\",2,café\n,3,empty\n";
    check("--key-column item --value-column Note", wide.as_bytes());
    check("--key-column 3 --value-column 1 --header", wide.as_bytes());

    import(&server, "--no-header", "key,value\nk,\"two\nlines\"\nkey,last\n").success();
    assert_eq!(stored(&server), "k\ttwo\\nlines\nkey\tlast\n");
}

#[test]
fn a_bad_row_is_named_by_its_line_with_how_much_was_loaded() {
    let server = small().flag("--max-value-size", "1KiB").start();
    let good: String = (0..2500).map(|it| format!("k{it},v\n")).collect();
    let large = format!("k,{}", "v".repeat(2000));
    for (row, cause) in [
        (&b"alone"[..], "no column 2"),
        (b"k,1,5", "3 cells"),
        (b",v", "key is empty"),
        (b"k,\"open", "never closed"),
        (b"k,\"a\"b", "closing quote"),
        (b"k,caf\xe9", "--encoding"),
        (large.as_bytes(), "limit is 1024"),
    ] {
        let output = import(&server, "", [good.as_bytes(), b"\n", row, b"\nlater,v\n"].concat());
        assert!(
            output.stderr.contains("after loading 2,500 records: line 2502: "),
            "{}",
            output.stderr
        );
        output.failure(2, cause);
        assert_eq!(run(&mut server.cli(["scan", "--count"])).success(), "2500\n");
    }
    for (flags, input, cause) in [
        ("", &b"a;1,5\nb;2,5\n"[..], "give --separator"),
        ("", b"PK\x03\x04", "workbook"),
        ("", b"\xff\xfek\0,\0\x00\xd8v\0", "line 1: it is not valid text"),
        ("", b"key,key,value\n", "2 columns are called"),
        ("--key-column id", b"key,value\n", "no header with the column \"id\""),
        ("--max-row 1KiB", large.as_bytes(), "line 1: it is longer"),
        ("", b"{\"key\":\"a\",\"value\":\"b\"}\r\n{\"key\":\"a\",\"val", "1 record: line 2: EOF"),
        ("", b"{\"key\":\"a\",\"value\":\"b\",\"newer\":1}", "unknown field `newer`"),
        ("", b"{\"key\":\"a\"}", "value_hex"),
        ("", b"[{\"key\":\"a\"}]", "one JSON object"),
        ("", b"a ==> 1\nKeys in range: 2\n", "but it has 1"),
        ("", b"0x61 ==> 0x62", "cut short"),
        ("", b"a ==> line\n\nb ==> 2\n", "line 2"),
        ("--header", b"id,key\n1,a\n", "both keys and values"),
        ("", b"a\tx, y\nb\t\"x\" y, z\nc\tx, y\n", "line 2: text follows"),
        ("", b"a ==> two\nlines\n", "--hex"),
    ] {
        import(&server, flags, input).failure(2, cause);
    }
    assert_eq!(import(&server, "", "").success(), "Imported 0 records.\n");
}

#[test]
fn what_ldb_dumps_is_loaded() {
    let (server, folder) = (small().start(), tempfile::tempdir().unwrap());
    let ldb = |line: &str| {
        run(Command::new("ldb")
            .arg(format!("--db={}", folder.path().display()))
            .args(line.split(' ')))
        .success()
    };
    ldb("--create_if_missing batchput a 1,2 b 0xAB");
    for flags in ["dump", "dump --hex", "dump --key_hex", "dump --value_hex"] {
        import(&server, "", ldb(flags)).success();
        assert_eq!(stored(&server), "a\t1,2\nb\t0xAB\n", "{flags}");
    }
    ldb("--hex put 0x00FF 0x0A");
    import(&server, "", ldb("dump --hex")).success();
    assert_eq!(stored(&server), "\\x00\\xff\t\\n\na\t1,2\nb\t0xAB\n");
}
