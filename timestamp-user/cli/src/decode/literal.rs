//! Bytes as programs and debuggers print them: lists, escaped strings and gdb's `x/xb`.

use anyhow::{Context, Result, bail, ensure};

/// The words before a list or a string that say that its bare numbers are decimal.
const DECIMAL: [&str; 7] = ["Uint8Array", "bytes", "bytearray", "vec!", "byte", "u8", "array"];

/// Each meaning that `text` can have. There is none if it is no such form.
pub(super) fn parse(text: &str, radix: Option<u32>) -> Result<Vec<Vec<u8>>> {
    // `xxd -i` ends with the length.
    let array = text.trim().rsplit_once('\n').filter(|(_, last)| last.starts_with("unsigned int "));
    let text = array.map_or(text, |(array, _)| array);
    let text = text.trim().trim_end_matches([';', ',']);
    // gdb names each value, and shows a pointer ahead of its string.
    let text = match text.strip_prefix('$').and_then(|rest| rest.split_once(" = ")) {
        Some((_, value)) => value.find('"').map_or(value, |quote| &value[quote..]),
        None => text,
    };
    let text = text
        .strip_prefix("bytearray(b")
        .map_or(text.into(), |rest| format!("b{}", rest.trim_end_matches(')')));
    // C joins the strings of several lines.
    let lines = text.lines().map(|line| line.trim().trim_end_matches('\\').trim_end());
    if lines.clone().all(|line| line.starts_with('"') && line.contains('\\')) {
        let parts = lines.map(string).collect::<Result<Option<Vec<_>>>>()?;
        return Ok(Vec::from_iter(parts.map(|all| all.concat()).filter(|all| !all.is_empty())));
    }
    if let Some(bytes) = string(&text)?.or_else(|| memory(&text)) {
        return Ok(vec![bytes]);
    }
    if let Some(digits) = text.strip_prefix("<Buffer ").and_then(|rest| rest.strip_suffix('>')) {
        return Ok(vec![super::hex::parse(digits)?]);
    }
    if text.contains('-') && text.split('-').all(|pair| pair.len() == 2) {
        return Ok(vec![super::hex::parse(&text.replace('-', " "))?]);
    }
    if let Some(tuple) = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
        return list(&format!("[{tuple}]"), radix);
    }
    // Numbers may come with no brackets. So may plain hex, which comes first.
    let is_bare = text.chars().all(|c| c.is_ascii_digit() || c == ',' || c.is_whitespace());
    if is_bare && (radix == Some(10) || (text.contains(',') && super::hex::parse(&text).is_err())) {
        return list(&format!("[{text}]"), radix.or(Some(10)));
    }
    list(&text, radix)
}

/// `b'\x02a'` of Python or Rust, and `"\002a"` of C or gdb.
fn string(text: &str) -> Result<Option<Vec<u8>>> {
    let (is_bytes, quoted) = text.strip_prefix('b').map_or((false, text), |rest| (true, rest));
    let inner =
        ['"', '\''].into_iter().find_map(|mark| quoted.strip_prefix(mark)?.strip_suffix(mark));
    let inner = match inner {
        Some(inner) if !is_bytes && !inner.contains('\\') => {
            return super::hex::parse(inner).map(Some);
        }
        Some(inner) => inner,
        None if text.starts_with('\\') => text,
        None => return Ok(None),
    };
    ensure!(inner.is_ascii(), "a string with characters beyond ASCII has no one meaning as bytes");
    ensure!(!inner.contains("<repeats"), "gdb has cut the string short; print it with `x/Nxb`");
    // Rust writes a zero and then a one as \01, and never writes octal.
    let has_octal = !is_bytes;
    let (mut rest, mut bytes) = (inner, Vec::new());
    while let Some((plain, escape)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let octal = escape.bytes().take(3).take_while(|digit| matches!(digit, b'0'..=b'7')).count();
        let number = |digits: Option<&str>, radix| u8::from_str_radix(digits?, radix).ok();
        let (byte, len) = match escape.bytes().next() {
            Some(b'x') => (number(escape.get(1..3), 16), 3),
            Some(b'0'..=b'7') if has_octal => (number(escape.get(..octal), 8), octal),
            Some(sign @ (b'\\' | b'\'' | b'"')) => (Some(sign), 1),
            letter => {
                let index = b"0abtnvfr".iter().position(|&known| Some(known) == letter);
                (index.map(|index| [0, 7, 8, 9, 10, 11, 12, 13][index]), 1)
            }
        };
        bytes.push(byte.with_context(|| format!("the escape at byte {} is unknown", bytes.len()))?);
        rest = &escape[len..];
    }
    bytes.extend(rest.bytes());
    ensure!(!bytes.is_empty(), "the string holds no bytes");
    Ok(Some(bytes))
}

/// Lines of an address, perhaps a symbol, a colon, and bytes with `0x`. Each address must follow on.
fn memory(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut start) = (Vec::new(), None);
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (place, values) = line.strip_prefix("0x")?.rsplit_once(':')?;
        let address = u64::from_str_radix(place.split(' ').next()?, 16).ok()?;
        (address.checked_sub(*start.get_or_insert(address))? == bytes.len() as u64).then_some(())?;
        for value in values.split_whitespace() {
            let digits = value.strip_prefix("0x").filter(|digits| digits.len() == 2)?;
            bytes.push(u8::from_str_radix(digits, 16).ok()?);
        }
    }
    Some(bytes).filter(|bytes| !bytes.is_empty())
}

/// Whether the `lead` of a list holds another, and not only a type such as `[5]byte` or `[u8; 5]`.
fn holds_list(lead: &str, is_square: bool) -> bool {
    let is_part = |c: char| c.is_ascii_hexdigit() || "xX-,'\" ".contains(c);
    [('[', ']', is_square), ('{', '}', !is_square)].into_iter().any(|(open, close, is_alike)| {
        let mut groups = lead.split(open).skip(1).filter_map(|rest| rest.split_once(close));
        groups.any(|(group, _)| group.chars().all(is_part) && (is_alike || group.contains(',')))
    })
}

/// Numbers in the last pair of brackets or braces.
fn list(text: &str, radix: Option<u32>) -> Result<Vec<Vec<u8>>> {
    let body = text.trim_end_matches(')').strip_suffix([']', '}']);
    let Some((lead, body)) = body.and_then(|body| body.rsplit_once(['[', '{'])) else {
        return Ok(Vec::new());
    };
    // A dump's text column may end in brackets too.
    if lead.contains('\n') || lead.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(Vec::new());
    }
    ensure!(!holds_list(lead, text.ends_with(']')), "there are several lists; give one");
    let items = body.split([',', ' ', '\n', '\r', '\t']).filter(|item| !item.is_empty());
    let items = Vec::from_iter(items.map(|item| item.trim_matches(['\'', '"'])));
    let is_decimal = DECIMAL.iter().any(|word| lead.contains(word))
        || text.ends_with('}')
        || items.iter().any(|item| item.starts_with("0x"));
    let read = |radix: u32| {
        let byte = |item: &&str| match item.strip_prefix("0x").or(item.strip_prefix("0X")) {
            Some(digits) => u8::from_str_radix(digits, 16).ok(),
            // C would read a leading zero as octal.
            None if radix == 10 && item.len() > 1 && item.starts_with('0') => None,
            None if radix == 10 => item.parse().ok().or(item.parse().ok().map(i8::cast_unsigned)),
            None => u8::from_str_radix(item, radix).ok().filter(|_| item.len() <= 2),
        };
        items.iter().map(byte).collect::<Option<Vec<_>>>().filter(|bytes| !bytes.is_empty())
    };
    let radixes = radix.or(is_decimal.then_some(10)).map_or(vec![10, 16], |radix| vec![radix]);
    let mut meanings = Vec::from_iter(radixes.into_iter().filter_map(read));
    meanings.dedup();
    if meanings.is_empty() {
        bail!(
            "the list holds something that is no byte; give all of its numbers, and nothing else"
        );
    }
    Ok(meanings)
}
