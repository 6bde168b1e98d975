//! Hex dumps, as Wireshark, tcpdump, xxd and `hexdump -C` print them.
//!
//! An offset or a text column that is read as data gives a wrong time. So each offset must count the
//! bytes before it, and each text column must show the bytes beside it.

use anyhow::{Context, Result, bail, ensure};

/// No packet is longer.
const MAX_LEN: usize = 1 << 16;

/// Returns `None` if `text` is no dump.
pub(super) fn parse(text: &str) -> Result<Option<Vec<u8>>> {
    let all = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let all = Vec::from_iter(all);
    // tcpdump and tshark print a line of words ahead of each dump.
    let lines = match &all[..] {
        [(_, heading), rest @ ..] if is_heading(heading) && starts_at_zero(rest) => rest,
        lines => lines,
    };
    if is_dump(lines) { read(lines).map(Some) } else { refuse_offsets(text).map(|()| None) }
}

fn is_heading(line: &str) -> bool {
    Line::new(line).is_none() && line.contains(|c: char| matches!(c, 'G'..='W' | 'g'..='w'))
}

fn starts_at_zero(lines: &[(usize, &str)]) -> bool {
    lines.first().and_then(|line| Line::new(line.1)).is_some_and(|line| line.offset == 0)
}

/// Frames may be written in wide groups too, so one that begins a line is not proof enough.
fn is_dump(lines: &[(usize, &str)]) -> bool {
    let Some(first) = lines.first().and_then(|line| Line::new(line.1)) else {
        return false;
    };
    let is_set_apart = first.rest.starts_with(char::is_whitespace)
        && (first.has_colon || first.offset == 0 && first.gap() > 1 && first.leads());
    let goes_on = lines.get(1).is_some_and(|&(_, second)| match Line::new(second) {
        Some(second) if second.digits.len() == first.digits.len() => {
            let len = first.bytes().map_or(0, |bytes| bytes.len() as u64);
            first.digits.starts_with("00") && first.leads()
                || len > 0 && first.offset.checked_add(len) == Some(second.offset)
        }
        _ => second == "*",
    });
    is_set_apart || goes_on || first.before_text().is_some()
}

fn read(lines: &[(usize, &str)]) -> Result<Vec<u8>> {
    let (mut bytes, mut last, mut start, mut repeats) = (Vec::new(), Vec::new(), None, false);
    for &(number, line) in lines {
        if line == "*" {
            repeats = true;
            continue;
        }
        let line = Line::new(line).with_context(|| {
            format!("line {number} of the dump has no offset; give one dump alone")
        })?;
        ensure!(
            line.digits.len() != 7,
            "line {number} of the dump may have an octal offset or swapped bytes; use `hexdump -C` or `xxd`"
        );
        let start = *start.get_or_insert(line.offset);
        let len = line.offset.checked_sub(start).and_then(|len| usize::try_from(len).ok());
        if let Some(len) = len.filter(|_| std::mem::take(&mut repeats) && !last.is_empty()) {
            ensure!(len <= MAX_LEN, "the dump has over 64 KiB; give one packet's payload");
            while bytes.len() < len {
                bytes.extend(&last);
            }
        }
        last = line.bytes().with_context(|| format!("line {number} of the dump"))?;
        ensure!(
            len == Some(bytes.len()),
            "line {number} of the dump has the offset {}, where {:x} is due in hex; give one whole dump",
            line.digits,
            start.saturating_add(bytes.len() as u64)
        );
        bytes.extend(&last);
    }
    ensure!(!repeats, "the dump ends in *, which does not say how often; add its last line");
    ensure!(!bytes.is_empty(), "the dump holds no bytes");
    Ok(bytes)
}

/// Refuses a line out of a dump, and a dump whose lines a shell has joined.
fn refuse_offsets(text: &str) -> Result<()> {
    let Some(first) = Line::new(text.trim_start()).filter(|first| first.offset % 8 == 0) else {
        return Ok(());
    };
    let is_zeros = first.digits.starts_with("00");
    let is_apart = first.digits.starts_with('0') && first.gap() > 1;
    let mut is_offset = first.leads() && (is_zeros && first.offset > 0 || is_apart);
    let mut due = first.offset;
    for group in first.rest.split_whitespace().filter(|_| is_zeros) {
        is_offset |= due > first.offset
            && Line::new(group)
                .is_some_and(|line| line.digits.len() == first.digits.len() && line.offset == due);
        due = due.saturating_add(group.len() as u64 / 2);
    }
    ensure!(
        !is_offset,
        "{:?} may be an offset or bytes; give a whole dump in quotes or on standard input, or only its bytes with no spaces",
        first.digits
    );
    Ok(())
}

/// A line that may begin with an offset.
struct Line<'a> {
    offset: u64,
    digits: &'a str,
    has_colon: bool,
    rest: &'a str,
}

impl<'a> Line<'a> {
    fn new(line: &'a str) -> Option<Self> {
        let line = line.strip_prefix("0x").unwrap_or(line);
        let end = line.find(|c: char| !c.is_ascii_hexdigit()).unwrap_or(line.len());
        let (digits, rest) = line.split_at(end);
        let offset = u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() >= 4)?;
        match rest.strip_prefix(':') {
            Some(rest) => Some(Self { offset, digits, has_colon: true, rest }),
            None => (!rest.starts_with(|c: char| !c.is_whitespace())).then_some(Self {
                offset,
                digits,
                has_colon: false,
                rest,
            }),
        }
    }

    /// The width of the space behind the offset.
    fn gap(&self) -> usize {
        self.groups().next().map_or(0, |group| group.gap)
    }

    /// Whether the first group is wider than the second, as an offset is.
    fn leads(&self) -> bool {
        self.groups().next().is_some_and(|next| next.word.len() < self.digits.len())
    }

    fn groups(&self) -> impl Iterator<Item = Group<'a>> + use<'a> {
        let mut rest = self.rest;
        std::iter::from_fn(move || {
            let space = |c: char| if c == '\t' { 8 } else { 1 };
            let gap = rest.chars().take_while(|c| c.is_whitespace()).map(space).sum();
            let onward = rest.trim_start();
            let word = onward.split_whitespace().next()?;
            rest = &onward[word.len()..];
            Some(Group { gap, word, onward })
        })
    }

    /// The bytes of the line, if it ends in a text column that shows them.
    fn before_text(&self) -> Option<Vec<u8>> {
        /// No dump has wider lines. It bounds the work.
        const MOST: usize = 256;
        let mut bytes = Vec::new();
        for group in self.groups().take(MOST + 1) {
            if group.gap > 1 && !bytes.is_empty() && shows(group.onward, &bytes) {
                return Some(bytes);
            }
            bytes.extend(hex::decode(group.word).ok().filter(|more| more.len() <= 2)?);
        }
        None
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        if let Some(bytes) = self.before_text() {
            return Ok(bytes);
        }
        let mut bytes = Vec::new();
        for Group { gap, word, .. } in self.groups() {
            let is_apart = gap > 1 && !bytes.is_empty() && (gap > 2 || bytes.len() % 8 != 0);
            let Some(more) = hex::decode(word).ok().filter(|_| !is_apart) else {
                bail!("what follows its first {} bytes is no text column for them", bytes.len());
            };
            ensure!(
                more.len() == 1 || more.len() == 2 && self.has_colon,
                "its words may have their bytes swapped; use `hexdump -C`, or `xxd` with no flag"
            );
            bytes.extend(more);
        }
        Ok(bytes)
    }
}

struct Group<'a> {
    /// The width of the space ahead of it.
    gap: usize,
    word: &'a str,
    /// The line from this group on.
    onward: &'a str,
}

/// Tools differ in their frame, in their dot, in where they add a space, and in how they show one.
fn shows(column: &str, bytes: &[u8]) -> bool {
    let framed = |open, close| column.strip_prefix(open)?.strip_suffix(close);
    [Some(column), framed('|', '|'), framed('>', '<')].into_iter().flatten().any(|text| {
        let text =
            text.chars().filter(|c| !c.is_whitespace()).map(|c| if c == '·' { '.' } else { c });
        [None, Some('.')].into_iter().any(|space| {
            let shown = |&byte: &u8| match byte {
                b' ' => space,
                _ => Some(if byte.is_ascii_graphic() { byte.into() } else { '.' }),
            };
            bytes.iter().filter_map(shown).eq(text.clone())
        })
    })
}
