//! Encodes a reply without copying its large values.

use bytes::{Buf, BufMut, Bytes, BytesMut, buf::UninitSlice};
use prost::Message;

use super::PREFIX;

/// A value of this size is sent from where it lies.
const BY_REFERENCE: usize = 64 << 10;

/// The prefix and body of `message`, in consecutive parts. `len` is its encoded length.
pub fn frame(message: impl Message, len: u32) -> impl Iterator<Item = Bytes> + Send {
    let mut parts = Parts {
        finished: Vec::new(),
        open: BytesMut::with_capacity(PREFIX + (len as usize).min(crate::admission::SMALL_MESSAGE)),
    };
    parts.put_u8(0);
    parts.put_u32(len);
    message.encode_raw(&mut parts);
    parts.finished.into_iter().chain([parts.open.freeze()]).filter(|part| !part.is_empty())
}

struct Parts {
    finished: Vec<Bytes>,
    open: BytesMut,
}

// SAFETY: the three required methods go straight to `open`, which upholds the trait's contract.
unsafe impl BufMut for Parts {
    fn remaining_mut(&self) -> usize {
        self.open.remaining_mut()
    }

    unsafe fn advance_mut(&mut self, count: usize) {
        // SAFETY: the caller has initialised `count` bytes of `chunk_mut`, which is that of `open`.
        unsafe { self.open.advance_mut(count) }
    }

    fn chunk_mut(&mut self) -> &mut UninitSlice {
        self.open.chunk_mut()
    }

    fn put_slice(&mut self, bytes: &[u8]) {
        self.open.put_slice(bytes);
    }

    /// prost hands each `bytes` field over as a `Bytes`, whose `copy_to_bytes` does not copy.
    fn put<B: Buf>(&mut self, mut field: B) {
        if field.remaining() < BY_REFERENCE {
            return self.open.put(field);
        }
        self.finished.push(self.open.split().freeze());
        self.finished.push(field.copy_to_bytes(field.remaining()));
    }
}

#[cfg(test)]
mod tests {
    use tierkv_proto::v1::{Entry, ScanResponse};

    use super::*;

    #[test]
    fn large_values_are_not_copied_and_the_bytes_are_the_same() {
        let large = Bytes::from(vec![7; BY_REFERENCE]);
        let entry =
            |value: &Bytes| Entry { key: "key".into(), value: value.clone(), expires_at_ms: 0 };
        let entries = vec![entry(&large), entry(&"small".into()), entry(&large)];
        let message = ScanResponse { entries, more: true, ..Default::default() };
        let len = message.encoded_len() as u32;

        let parts: Vec<_> = frame(message.clone(), len).collect();
        assert_eq!(parts.iter().filter(|part| part.as_ptr() == large.as_ptr()).count(), 2);
        assert_eq!(
            parts.concat(),
            [&[0][..], &len.to_be_bytes(), &message.encode_to_vec()].concat()
        );
    }
}
