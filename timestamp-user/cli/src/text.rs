//! Text as editors and shells save it.

/// Takes UTF-8, or UTF-16 behind its byte-order mark, as PowerShell's `>` writes.
pub(crate) fn decode(bytes: Vec<u8>) -> Option<String> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes).ok(),
    };
    let (units, rest) = bytes.as_chunks();
    String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit)))
        .ok()
        .filter(|_| rest.is_empty())
}
