use quicstamp_proto::ErrorCode::{self, FrameEncoding, ProtocolViolation, TransportParameter};

use super::*;

const ONE_STAMP: &str = "83178307 05 00 00 05  01 00 01 0a";

fn refusal(config: &Config, frame: &str) -> Option<ErrorCode> {
    End::new(config, &revision_02()).receive(0, &hex(frame), 1).err().map(|error| error.code)
}

fn negotiate(params: &str) -> Result<bool, ErrorCode> {
    let mut extension = Extension::new(&revision_02(), at(0));
    extension.negotiate(&hex(params)).map_err(|error| error.code)?;
    Ok(extension.ack_format().is_some())
}

#[test]
fn parameters_on_the_wire() {
    assert_eq!(params(&asking(255, 3), ""), hex("8004ac07 02 40ff  8004ac26 01 03"));
    assert_eq!(params(&asking(0, 3), ""), []);
}

#[test]
fn negotiation() {
    for (params, expected) in [
        ("", Ok(false)),
        ("01 01 05  8004ac07 01 01", Ok(true)),
        ("8004ac07 08 ffffffffffffffff  8004ac26 01 14", Ok(true)),
        ("8004ac26 01 15", Ok(false)),
        ("8004ac07 01 00  8004ac26 01 15", Ok(false)),
        ("8004ac07 01 01  8004ac26 01 15", Err(TransportParameter)),
        ("8004ac07 01 01  8004ac07 01 01", Err(TransportParameter)),
        ("8004ac07 00", Err(TransportParameter)),
        ("8004ac07 02 0101", Err(TransportParameter)),
        ("8004ac07 05 01", Err(TransportParameter)),
    ] {
        assert_eq!(negotiate(params), expected, "{params}");
    }
}

#[test]
fn frames_that_close_the_connection() {
    let config = asking(3, 2);
    for (section, expected) in [
        ("00", None),
        ("02 00 00  00 01 0a", None),
        ("01 05 01 0a", None),
        ("01 00 02 0a 0a", None),
        ("01 00 01 cfffffffffffffff", None),
        ("01 00 01 d000000000000000", Some(FrameEncoding)),
        ("01 06 01 0a", Some(FrameEncoding)),
        ("01 05 02 0a 01", Some(FrameEncoding)),
        ("01 00 02 0a 0b", Some(FrameEncoding)),
        ("02 00 01 0a  02 01 0b", Some(FrameEncoding)),
        ("", Some(FrameEncoding)),
        ("01 00 02 0a", Some(FrameEncoding)),
        ("ffffffffffffffff 00 00", Some(FrameEncoding)),
        ("02 00 02 0a 01  03 02 01 01", Some(ProtocolViolation)),
    ] {
        let frame = format!("83178307 05 00 00 05 {section}");
        assert_eq!(refusal(&config, &frame), expected, "{section}");
    }
    assert_eq!(refusal(&config, "83178307 05 00 00 06  00"), Some(FrameEncoding));
    assert_eq!(refusal(&config, "83178307 05 00 01 00 04 00  00"), Some(FrameEncoding));
    assert_eq!(refusal(&asking(0, 0), ONE_STAMP), Some(ProtocolViolation));
}

#[test]
fn the_frame_belongs_in_one_rtt_packets() {
    let mut payload = hex(&format!("01 00 00 {ONE_STAMP}"));
    assert_eq!(Extension::check_handshake_packet(&payload).unwrap_err().code, ProtocolViolation);
    assert_eq!(Extension::check_handshake_packet(&plain_ack([1])), Ok(()));

    let mut extension = End::facing(&revision_02()).extension;
    let early = extension.on_receive(
        Packet { level: Level::ZeroRtt, ..packet(0, 0) },
        &mut payload,
        None,
        || at(1),
    );
    assert_eq!(early.unwrap_err().code, ProtocolViolation);
}

#[test]
fn each_direction_is_decided_on_its_own() {
    let mut end = End::facing(&asking(0, 0));
    end.pings([(1, 10)]);
    assert_eq!(end.ack([1]), plain_ack([1]));
    assert!(end.receive(2, &hex(ONE_STAMP), 20).is_ok());
}
