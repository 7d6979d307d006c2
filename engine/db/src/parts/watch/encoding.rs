//! How a commit is laid out in the history. This form lives only in memory.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::Change;
use crate::base::mutation::{Effect, EffectKind, FamilyId, NEVER};
use crate::base::range::{KeyRange, successor};
use crate::parts::clock::Clock;

const PUT: u8 = 0;
const PUT_WITHOUT_VALUE: u8 = 1;
const DELETE: u8 = 2;
const DELETE_RANGE: u8 = 3;
/// Stands for all of a commit's changes to one family, which lie in this range.
const SPAN: u8 = 4;

/// Tag, family, expiry, and the lengths of the key and of the value or range end.
const HEADER: usize = 1 + 4 + 8 + 4 + 4;

fn parts<'a>(effect: &'a Effect, with_values: bool) -> (u8, u64, &'a [u8]) {
    match &effect.kind {
        EffectKind::Put { value, expiry } if with_values => (PUT, expiry.unwrap_or(NEVER), value),
        EffectKind::Put { .. } => (PUT_WITHOUT_VALUE, NEVER, &[]),
        EffectKind::Delete => (DELETE, NEVER, &[]),
        EffectKind::DeleteUpTo { end } => (DELETE_RANGE, NEVER, end),
    }
}

pub(super) fn size(effects: &[Effect], with_values: bool) -> usize {
    effects
        .iter()
        .map(|effect| HEADER + effect.key.len() + parts(effect, with_values).2.len())
        .sum()
}

pub(super) fn encode(effects: &[Effect], with_values: bool, buffer: &mut BytesMut) -> Bytes {
    for effect in effects {
        put(buffer, effect.family, effect.key, parts(effect, with_values));
    }
    buffer.split().freeze()
}

/// Only the range that the effects span in each family.
pub(super) fn encode_spans(effects: &[Effect]) -> Bytes {
    let mut spans = BTreeMap::new();
    for effect in effects {
        let last: &[u8] = match &effect.kind {
            EffectKind::DeleteUpTo { end } => end,
            _ => effect.key,
        };
        let span = spans.entry(effect.family).or_insert((effect.key, last));
        *span = (span.0.min(effect.key), span.1.max(last));
    }
    let mut buffer = BytesMut::new();
    for (family, (first, last)) in spans {
        put(&mut buffer, family, first, (SPAN, NEVER, &successor(last)));
    }
    buffer.freeze()
}

fn put(
    buffer: &mut BytesMut,
    family: FamilyId,
    key: &[u8],
    (tag, expiry, second): (u8, u64, &[u8]),
) {
    buffer.put_u8(tag);
    buffer.put_u32_ne(family);
    buffer.put_u64_ne(expiry);
    buffer.put_u32_ne(key.len() as u32);
    buffer.put_u32_ne(second.len() as u32);
    buffer.put_slice(key);
    buffer.put_slice(second);
}

/// The changes within `range`, or `None` if one of them may have been left out, or its value.
pub(super) fn decode(
    mut encoded: Bytes,
    family: FamilyId,
    range: &KeyRange,
    clock: &Clock,
) -> Option<Vec<Change>> {
    let mut changes = Vec::new();
    while encoded.has_remaining() {
        let (tag, changed, expiry) = (encoded.get_u8(), encoded.get_u32_ne(), encoded.get_u64_ne());
        let lengths = (encoded.get_u32_ne() as usize, encoded.get_u32_ne() as usize);
        let (key, second) = (encoded.split_to(lengths.0), encoded.split_to(lengths.1));
        let matches = match tag {
            DELETE_RANGE | SPAN => range.overlaps(&key, &second),
            _ => range.contains(&key),
        };
        if changed != family || !matches {
            continue;
        }
        changes.push(match tag {
            PUT => Change::Put { key, value: second, expires_at: clock.to_system_time(expiry) },
            DELETE => Change::Delete { key },
            DELETE_RANGE => Change::DeleteRange {
                start: key.max(range.start.clone()),
                end: range.end.clone().filter(|end| *end < second).unwrap_or(second),
            },
            _ => return None,
        });
    }
    Some(changes)
}
