//! The objects that are asked for, each with bytes of its own.

use std::sync::LazyLock;

const MAX_LEN: usize = 1 << 20;
/// Objects start this many different places into the noise.
const STARTS: usize = 65_521;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; MAX_LEN + STARTS];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

#[derive(Clone, Copy, Default)]
pub(crate) struct Object {
    pub(crate) len: usize,
    pub(crate) number: usize,
}

impl Object {
    /// The object that a request's head asks for.
    pub(crate) fn asked_by(head: &[u8]) -> Option<Self> {
        let target = head.split(|&byte| byte == b' ').nth(1)?;
        let (len, number) = str::from_utf8(target)
            .ok()?
            .strip_prefix('/')?
            .split_once('/')?;
        Some(Self {
            len: len.parse().ok().filter(|&len| len <= MAX_LEN)?,
            number: number.parse().ok()?,
        })
    }

    pub(crate) fn write_request(self, out: &mut Vec<u8>) {
        use std::io::Write;
        out.clear();
        let Self { len, number } = self;
        let _ = write!(
            out,
            "GET /{len}/{number} HTTP/1.1\r\nHost: bench.test\r\nAccept: */*\r\n\r\n"
        );
    }

    pub(crate) fn body(self) -> &'static [u8] {
        &NOISE[self.number % STARTS..][..self.len]
    }
}
