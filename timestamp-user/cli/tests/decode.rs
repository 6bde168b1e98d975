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
