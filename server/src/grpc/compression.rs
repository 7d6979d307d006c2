//! Decompresses requests. Replies are never compressed, which gRPC allows.

use std::io::{self, Read};

use bytes::Bytes;
use http::HeaderMap;
use tokio::sync::Semaphore;
use tonic::Status;
use zstd_safe::{DCtx, DParameter, InBuffer, OutBuffer};

use super::faults;

/// The value of `grpc-accept-encoding`.
pub(super) const ACCEPTED: &str = "identity,deflate,gzip,zstd";

/// 8 MiB, which is what zstd's levels up to 19 need.
const LARGEST_WINDOW_BITS: u32 = 23;

/// Each holds a window, which no charge covers.
static LARGE_DECODERS: Semaphore = Semaphore::const_new(2);

/// How the client says that its compressed messages are compressed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    Identity,
    Deflate,
    Gzip,
    Zstd,
    Unknown,
}

impl Encoding {
    pub fn of(headers: &HeaderMap) -> Self {
        match headers.get("grpc-encoding").map(|value| value.as_bytes()) {
            None | Some(b"identity") => Self::Identity,
            Some(b"deflate") => Self::Deflate,
            Some(b"gzip") => Self::Gzip,
            Some(b"zstd") => Self::Zstd,
            Some(_) => Self::Unknown,
        }
    }

    /// Refuses a compressed message that could not be read.
    pub fn check(self) -> Result<(), Status> {
        match self {
            Self::Identity => Err(faults::malformed("a compressed message needs a grpc-encoding")),
            Self::Unknown => {
                Err(Status::unimplemented(format!("grpc-encoding must be one of {ACCEPTED}")))
            }
            _ => Ok(()),
        }
    }

    /// The message, or `None` if it takes more than `most` bytes. `expected` is a guess at its size.
    pub fn decode(
        self,
        body: &[u8],
        expected: usize,
        most: usize,
    ) -> Result<Option<Bytes>, Status> {
        let mut message = Vec::with_capacity(expected.min(most));
        self.reader(body).take(most as u64 + 1).read_to_end(&mut message).map_err(damaged)?;
        Ok((message.len() <= most).then(|| message.into()))
    }

    /// The size of the message, as far as `most` and one byte. It keeps none of it.
    pub fn measure(self, body: &[u8], most: usize) -> Result<usize, Status> {
        let size = io::copy(&mut self.reader(body).take(most as u64 + 1), &mut io::sink());
        size.map(|size| size as usize).map_err(damaged)
    }

    fn reader(self, body: &[u8]) -> Box<dyn Read + '_> {
        match self {
            Self::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(body)),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
            Self::Zstd => Box::new(ZstdDecoder::new(body)),
            Self::Identity | Self::Unknown => Box::new(body),
        }
    }
}

/// Runs the decoding of a large message away from the async runtime.
pub(super) async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    let turn = LARGE_DECODERS.acquire().await;
    let done = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work()
    });
    done.await.map_err(|_| Status::internal("the call's thread failed"))?
}

fn damaged(error: io::Error) -> Status {
    faults::malformed(format!("the request cannot be decompressed: {error}"))
}

struct ZstdDecoder<'a> {
    context: DCtx<'static>,
    input: InBuffer<'a>,
    is_between_frames: bool,
}

impl<'a> ZstdDecoder<'a> {
    fn new(body: &'a [u8]) -> Self {
        let mut context = DCtx::create();
        let limited = context.set_parameter(DParameter::WindowLogMax(LARGEST_WINDOW_BITS));
        limited.expect("the limit is within zstd's bounds");
        Self { context, input: InBuffer::around(body), is_between_frames: false }
    }

    fn has_input(&self) -> bool {
        self.input.pos() < self.input.src.len()
    }
}

impl Read for ZstdDecoder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut output = OutBuffer::around(buffer);
        while output.pos() == 0 && output.capacity() > 0 {
            if self.is_between_frames && !self.has_input() {
                break;
            }
            let wanted = self.context.decompress_stream(&mut output, &mut self.input);
            let wanted =
                wanted.map_err(|code| io::Error::other(zstd_safe::get_error_name(code)))?;
            self.is_between_frames = wanted == 0;
            if output.pos() == 0 && !self.is_between_frames && !self.has_input() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(output.pos())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn compressed(encoding: Encoding, message: &[u8]) -> Vec<u8> {
        let (mut body, level) =
            (Vec::with_capacity(message.len() + 99), flate2::Compression::fast());
        match encoding {
            Encoding::Gzip => flate2::write::GzEncoder::new(&mut body, level).write_all(message),
            Encoding::Deflate => {
                flate2::write::ZlibEncoder::new(&mut body, level).write_all(message)
            }
            _ => Ok(_ = zstd_safe::compress(&mut body, message, 1).unwrap()),
        }
        .unwrap();
        body
    }

    #[test]
    fn a_message_is_decoded_up_to_its_limit_and_never_when_cut_short() {
        let message: Vec<u8> = (0..300_000u32).map(|it| (it / 1000) as u8).collect();
        for encoding in [Encoding::Deflate, Encoding::Gzip, Encoding::Zstd] {
            let body = compressed(encoding, &message);
            assert_eq!(encoding.decode(&body, 0, 300_000).unwrap().unwrap(), message);
            assert_eq!(encoding.decode(&body, 0, 299_999).unwrap(), None);
            assert_eq!(encoding.measure(&body, 1 << 30).unwrap(), 300_000);
            assert_eq!(encoding.measure(&body, 10).unwrap(), 11);
            for cut in [1, body.len() / 2, body.len() - 1] {
                assert!(encoding.measure(&body[..cut], 1 << 30).is_err(), "{encoding:?} at {cut}");
            }
        }
    }
}
