//! `quicstamp decode`, through the real binary.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const EXAMPLE: &str = "83178307 4064 00 01 04 03 04  02  00 05 417c 0a0a0505  09 05 140a0a0505";

fn decode(args: &[&str], input: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_quicstamp"));
    command
        .arg("decode")
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    if output.status.success() {
        return Ok(String::from_utf8(output.stdout).unwrap());
    }
    assert!(output.stdout.is_empty());
    Err(String::from_utf8(output.stderr).unwrap())
}

fn frames(args: &[&str]) -> Value {
    let output = decode(&[args, &["--json"]].concat(), "").unwrap();
    serde_json::from_str::<Value>(&output).unwrap()["frames"].take()
}

#[test]
fn frames_and_timestamps_come_in_wire_order() {
    let frames = frames(&["01", EXAMPLE, "0000", "--exponent", "1"]);
    let types: Vec<_> = frames.as_array().unwrap().iter().map(|frame| &frame["type"]).collect();
    assert_eq!(types, [0x01, 0x0317_8307, 0x00]);
    assert_eq!(frames[0]["timestamps"], json!([]));
    assert_eq!(frames[1]["ranges"], json!([[96, 100], [87, 91]]));
    assert_eq!(frames[1]["timestamps"][0], json!({"packet_number": 100, "time_us": 760}));
    assert_eq!(frames[1]["timestamps"][9], json!({"packet_number": 87, "time_us": 600}));
}

#[test]
fn a_time_stamp_frame_has_the_exponent_of_ack_delay() {
    assert_eq!(frames(&["42f5 4064 0205000005"])[0]["time_stamp_us"], 800);
    assert!(decode(&["42f54064", "--exponent", "0"], "").unwrap().contains("sent 100 µs after"));
}

#[test]
fn bytes_are_read_as_programs_print_them_where_they_have_one_meaning() {
    let expected = decode(&["83178307 0a 00 00 05 01 00 01 21"], "").unwrap();
    for text in [
        r"b'\x83\x17\x83\x07\n\x00\x00\x05\x01\x00\x01!'",
        r"bytearray(b'\x83\x17\x83\x07\n\x00\x00\x05\x01\x00\x01!')",
        r#"b"\x83\x17\x83\x07\n\0\0\x05\x01\0\x01!""#,
        r#""\203\027\203\a\n\000\000\005\001\000\001!""#,
        r#"$1 = 0x4010 <p> "\203\027\203\a\n\000\000\005\001\000\001!""#,
        "[131, 23, 131, 7, 10, 0, 0, 5, 1, 0, 1, 33]",
        "[131 23 131 7 10 0 0 5 1 0 1 33]",
        "[-125, 23, -125, 7, 10, 0, 0, 5, 1, 0, 1, 33]",
        "[83, 17, 83, 07, 0a, 00, 00, 05, 01, 00, 01, 21]",
        "[]byte{0x83, 0x17, 0x83, 0x7, 0xa, 0x0, 0x0, 0x5, 0x1, 0x0, 0x1, 0x21}",
        "Uint8Array(12) [\n 131, 23, 131, 7, 10, 0,\n 0, 5, 1, 0, 1, 33\n]",
        "131,23,131,7,10,0,0,5,1,0,1,33",
        "['0x83', '0x17', '0x83', '0x7', '0xa', '0x0', '0x0', '0x5', '0x1', '0x0', '0x1', '0x21']",
        "131, 23, 131, 7, 10, 0, 0, 5, 1, 0, 1, 33",
        "(131, 23, 131, 7, 10, 0, 0, 5, 1, 0, 1, 33)",
        "let p: [u8; 12] = [131, 23, 131, 7, 10, 0, 0, 5, 1, 0, 1, 33];",
        "unsigned char p[] = {\n  0x83, 0x17, 0x83, 7, 10, 0, 0, 5, 1, 0, 1, 33\n};\nunsigned int p_len = 12;\n",
        "\"\\x83\\x17\\x83\\x07\\x0a\\x00\" \\\n\"\\x00\\x05\\x01\\x00\\x01\\x21\"",
        "<Buffer 83 17 83 07 0a 00 00 05 01 00 01 21>",
        "83-17-83-07-0A-00-00-05-01-00-01-21",
        "0x4010 <p>:\t0x83\t0x17\t0x83\t0x07\t0x0a\t0x00\t0x00\t0x05\n0x4018 <p+8>:\t0x01\t0x00\t0x01\t0x21",
    ] {
        assert_eq!(decode(&[], text).as_ref(), Ok(&expected), "{text}");
    }
    assert!(decode(&["[2, 15, 0, 0, 5]"], "").unwrap_err().contains("--radix"));
    assert_eq!(frames(&["[2, 15, 0, 0, 5]", "--radix", "16"])[0]["largest_acknowledged"], 0x15);
    assert_eq!(frames(&["02,15,00,00,05"])[0]["largest_acknowledged"], 0x15);
    assert_eq!(frames(&["16,16", "--radix", "10"])[0]["type"], 16);
    for lists in [["[2, 5, 0, 0, 5]", "[1]"], ["[1]", "[1]"], ["[1, 1]", "{1}"]] {
        assert!(decode(&lists, "").unwrap_err().contains("several lists"), "{lists:?}");
    }
    let array = "unsigned char p[] = {\n  0x01\n};\nunsigned int p_len = 1;\n";
    assert!(decode(&[], array).is_ok() && decode(&[], &array.repeat(2)).is_err());
    for text in ["[2, 5, 0, 0, 300]", "{2, 010, 0, 0, 5}", "[2, 5, ...]", r"b'\q'", r"b'\x0'"] {
        assert!(decode(&[text], "").is_err(), "{text}");
    }
}

#[test]
fn hex_may_be_pasted_in_many_ways() {
    let expected = decode(&["83178308050000050102030100010a"], "").unwrap();
    assert!(expected.contains("ECN-CE 3") && expected.contains("packet 5 arrived 10 µs"));
    for text in [
        "83:17:83:08:05:00:00:05:01:02:03:01:00:01:0A",
        "0x83178308 0X05000005\t010203\r\n01 00 01 0a\r\n",
        "0x83, 0x17, 0x83, 0x8, 0x5, 0x0, 0x0, 0x5, 0x1, 0x2, 0x3, 0x1, 0x0, 0x1, 0xa,",
        "\u{feff}831783080500000\n50102030100010a",
    ] {
        assert_eq!(decode(&[text], "").as_ref(), Ok(&expected), "{text}");
        assert_eq!(decode(&[], text).as_ref(), Ok(&expected), "{text}");
    }
}

#[test]
fn bad_input_gets_its_cause() {
    for (args, cause) in [
        (&["02 0g"][..], "'g' in \"0g\" on line 1 is no hex digit"),
        (&["02 5 0"], "\"5\" on line 1 has an odd number"),
        (&["020"], "odd number"),
        (&[" 0x "], "no hex digits"),
        (&["01 4abc"], "frame 2 at byte 1: type 0xabc is unknown"),
        (&["83178307 05 00 00 05 01 00 02 0a"], "cut short"),
        (&["83178307 05 00 00 05 01 00 02 0a 0b"], "before the basis (FRAME_ENCODING_ERROR)"),
        (&["01", "--exponent", "21"], "use 0 to 20"),
    ] {
        let error = decode(args, "").unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn every_ack_format_is_shown() {
    let stamp = json!([{"packet_number": 5, "time_us": 10}]);
    let path = &frames(&["8317830a 07 05 00 00 05 010203 01 00 01 0a"])[0];
    assert_eq!((&path["path_id"], &path["ecn"]["ce"]), (&json!(7), &json!(3)));
    assert_eq!(path["timestamps"], stamp);

    let in_place = frames(&["02 05 00 00 05 01 00 01 0a", "--ack-format", "in-place"]);
    assert_eq!(in_place[0]["timestamps"], stamp);

    let one_way = &frames(&["34 05 4064 02 00 05"])[0];
    assert_eq!((&one_way["time_stamp_us"], &one_way["ack_delay"]), (&json!(800), &json!(2)));
    let text = decode(&["35 05 4064 02 00 05 000001", "--exponent", "0"], "").unwrap();
    assert!(text.contains("TIMESTAMPED_ACK") && text.contains("sent 100 µs after"), "{text}");
}

#[test]
fn path_data_is_shown() {
    let bdp = &frames(&["8000ebd9 43e8 4064 1e 04 c0000201"])[0];
    assert_eq!(
        (&bdp["bandwidth_bps"], &bdp["rtt_ms"], &bdp["client"]),
        (&json!(800), &json!(30), &json!("192.0.2.1"))
    );

    let text = decode(
        &["8051a7d1 01 40d0 01 1e 02 abcd  02 40d8 01 19 3f 01 ff", "8051a7d2 00 01 ee"],
        "",
    )
    .unwrap();
    for line in [
        "Minimum RTT (0xd0, protected): 30 ms",
        "Loss Rate (0xd8): 2.5%",
        "Unknown (0x3f): ff",
        "tag abcd",
        "RECALL",
    ] {
        assert!(text.contains(line), "{text}");
    }
}

#[test]
fn mvfst_and_revision_04_need_no_flag() {
    let first = &frames(&["40b080161b8f406f000480161b8f8001eb840100057d7048190a0e08"])[0];
    assert_eq!(first["timestamps"][1], json!({"packet_number": 1_448_846, "time_us": 109_240}));
    let second =
        &frames(&["40b1803a13b23e0100000103000000803a13b280067d560200018000cfaa00024bd602"])[0];
    assert_eq!((&second["name"], &second["ecn"]["ce"]), (&json!("ACK_EXTENDED"), &json!(0)));
    assert_eq!(second["timestamps"][2], json!({"packet_number": 3_806_127, "time_us": 401_040}));

    let later = "83178307 4064 00 01 04 03 04  02  00 04 417c 0a0a0505  09 04 140a0a0505";
    assert_eq!(frames(&[later]), frames(&[EXAMPLE]));
    assert_eq!(frames(&[later, "--ack-format", "receive-ts-04"]), frames(&[EXAMPLE]));
    assert!(decode(&[later, "--ack-format", "receive-ts"], "").is_err());
}

/// Its bytes have text that looks like hex, a space, a bar, and a run that tools fold into `*`.
fn dumped() -> Vec<u8> {
    let frames = hex::decode(EXAMPLE.replace(' ', "")).unwrap();
    [&frames, &b"\x31\x07ab 12|."[..], &[1; 70], b"\x3012"].concat()
}

fn through(command: &str, bytes: &[u8]) -> String {
    let mut words = command.split(' ');
    let mut tool = Command::new(words.next().unwrap());
    let tool = tool.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut tool =
        tool.unwrap_or_else(|error| panic!("{command}: {error}; run `cargo xtask test`"));
    tool.stdin.take().unwrap().write_all(bytes).unwrap();
    String::from_utf8(tool.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn the_dumps_of_real_tools_are_read_or_refused() {
    for bytes in [dumped(), hex::decode("83178308050000050102030100010a").unwrap(), vec![1; 32]] {
        let expected = decode(&[&hex::encode(&bytes)], "");
        for tool in
            ["xxd", "xxd -p", "xxd -u -g1", "xxd -c8", "hexdump -C", "hexdump -Cv", "od -Ax -tx1z"]
        {
            let dump = through(tool, &bytes);
            assert_eq!(decode(&[], &dump), expected, "{dump}");
            assert_eq!(decode(&[&dump.replace('\n', "\r\n")], ""), expected, "{dump}");
        }
        for tool in ["hexdump", "od -x", "xxd -e", "od -tx1"] {
            let dump = through(tool, &bytes);
            assert!(decode(&[], &dump).unwrap_err().contains("of the dump"), "{dump}");
        }
    }
}

#[test]
fn so_are_those_of_wireshark_and_tcpdump() {
    let expected = decode(&["8317830740640001040304020005417c0a0a05050905140a0a050530203132"], "");
    let first = "83 17 83 07 40 64 00 01 04 03 04 02 00 05 41 7c";
    let second = "0a 0a 05 05 09 05 14 0a 0a 05 05 30 20 31 32";
    let words =
        ["8317 8307 4064 0001 0403 0402 0005 417c", "0a0a 0505 0905 140a 0a05 0530 2031 32"];
    for dump in [
        format!("0000   {first}\n0010   {second}"),
        format!("0000 {first}\n0010 {second}"),
        format!("0040   {first}\n0050   {second}\n"),
        format!("0000   {first}   ....@d........A|\n0010   {second}      ...........0 12"),
        format!(
            "Decrypted QUIC (31 bytes):\n0000  {first}   ····@d·· ······A|\n0010  {second}      ········ ···0 12"
        ),
        format!("\t0x0000:  {}\n\t0x0010:  {}", words[0], words[1]),
        format!(
            "12:00:00.1 IP a > b: UDP\n\t0x0000:  {}  ....@d........A|\n\t0x0010:  {}    ...........0.12",
            words[0], words[1]
        ),
    ] {
        assert_eq!(decode(&[], &dump), Ok(expected.clone().unwrap()), "{dump}");
    }
    for (dump, cause) in [
        (format!("0000   {first}\n0020   {second}"), "offset 0020, where 10 is due"),
        (format!("0000   {first}\n{second}"), "line 2 of the dump has no offset"),
        (format!("0000   {first}\n0010   0a 0a   13"), "no text column"),
        (format!("0000   {first}\n*"), "how often"),
        (format!("0000   {first}\n*\nffffffff0"), "64 KiB"),
        (format!("0000 {first} 0010 {second}"), "may be an offset"),
        (format!("0010   {second}"), "may be an offset"),
    ] {
        let error = decode(&[], &dump).unwrap_err();
        assert!(error.contains(cause), "{dump}: {error}");
    }
    assert_eq!(frames(&["0000 02 05 00 00 05"])[1]["largest_acknowledged"], 5);
}
