//! The store and foyer behind one interface.

use std::path::Path;

use anyhow::Result;
use cache_store::{Lookup, Meta, Options, Store};
use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, IoEngineConfig, PsyncIoEngineConfig, S3FifoConfig, UringIoEngineConfig,
};
use serde::{Deserialize, Serialize};

use crate::workload::KEY_LEN;

pub(crate) trait Contender: Clone + Send + Sync + 'static {
    /// Stores an entry, waiting rather than dropping it if the disk is behind.
    async fn put(&mut self, key: [u8; KEY_LEN], value: &[u8]) -> Result<()>;
    /// Waits until all that was put has been handed to the kernel, and returns how many bytes were.
    async fn drain(&self) -> Result<u64>;
    /// Copies a value out, as sending it would, and says whether there was one.
    fn get(&self, key: &[u8; KEY_LEN], out: &mut [u8]) -> impl Future<Output = bool> + Send;
}

pub(crate) fn hashroute(folder: &Path, capacity: u64) -> Result<Store> {
    Ok(Store::open(
        folder,
        Options {
            capacity,
            ..Options::default()
        },
    )?)
}

impl Contender for Store {
    async fn put(&mut self, key: [u8; KEY_LEN], value: &[u8]) -> Result<()> {
        Ok(self.put_blocking(&key, Meta::now(), value)?)
    }

    async fn drain(&self) -> Result<u64> {
        self.flush()?;
        Ok(self.stats().written_bytes)
    }

    async fn get(&self, key: &[u8; KEY_LEN], out: &mut [u8]) -> bool {
        let entry = match Store::get(self, key) {
            Lookup::Cold(read) => {
                let (sender, receiver) = tokio::sync::oneshot::channel();
                read.start(|entry| drop(sender.send(entry)));
                receiver.await.ok().flatten()
            }
            ready => ready.wait(),
        };
        entry
            .map(|entry| out.copy_from_slice(entry.as_ref()))
            .is_some()
    }
}

/// How foyer reaches the disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum FoyerIo {
    Buffered,
    Direct,
    DirectUring,
}

/// foyer drops what its write buffer cannot take, so no more than this is put between waits.
const FOYER_BURST: usize = 12 << 20;
const FOYER_ALIGN: usize = 4096;

/// An inline key, which spares foyer an allocation on each call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Key([u8; KEY_LEN]);

impl foyer::Code for Key {
    fn encode(&self, writer: &mut impl std::io::Write) -> foyer::Result<()> {
        writer.write_all(&self.0).map_err(foyer::Error::io_error)
    }

    fn decode(reader: &mut impl std::io::Read) -> foyer::Result<Self> {
        let mut key = [0; KEY_LEN];
        reader
            .read_exact(&mut key)
            .map_err(foyer::Error::io_error)?;
        Ok(Self(key))
    }

    fn estimated_size(&self) -> usize {
        KEY_LEN
    }
}

#[derive(Clone)]
pub(crate) struct Foyer {
    cache: HybridCache<Key, Vec<u8>>,
    burst: usize,
}

impl Foyer {
    /// The disk that an entry takes.
    pub(crate) fn footprint(value_len: usize) -> usize {
        (value_len + KEY_LEN + 64).next_multiple_of(FOYER_ALIGN)
    }

    pub(crate) async fn open(
        folder: &Path,
        io: FoyerIo,
        memory: usize,
        disk: usize,
    ) -> Result<Self> {
        let device = FsDeviceBuilder::new(folder)
            .with_capacity(disk)
            .with_direct(!matches!(io, FoyerIo::Buffered))
            .build()?;
        let engine: Box<dyn IoEngineConfig> = match io {
            FoyerIo::Buffered | FoyerIo::Direct => Box::new(PsyncIoEngineConfig::new()),
            FoyerIo::DirectUring => Box::new(UringIoEngineConfig::new()),
        };
        let cache = HybridCacheBuilder::new()
            // Like the store, it then has every entry after a crash.
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .memory(memory)
            .with_eviction_config(S3FifoConfig::default())
            .with_weighter(|_: &Key, value: &Vec<u8>| KEY_LEN + value.len())
            .storage()
            .with_io_engine_config(engine)
            .with_engine_config(BlockEngineConfig::new(device))
            .build()
            .await?;
        Ok(Self { cache, burst: 0 })
    }
}

impl Contender for Foyer {
    async fn put(&mut self, key: [u8; KEY_LEN], value: &[u8]) -> Result<()> {
        self.cache.insert(Key(key), value.to_vec());
        self.burst += Self::footprint(value.len());
        if self.burst >= FOYER_BURST {
            self.burst = 0;
            self.cache.storage().wait().await;
        }
        Ok(())
    }

    async fn drain(&self) -> Result<u64> {
        self.cache.storage().wait().await;
        Ok(self.cache.statistics().disk_write_bytes() as u64)
    }

    async fn get(&self, key: &[u8; KEY_LEN], out: &mut [u8]) -> bool {
        let entry = self.cache.get(&Key(*key)).await.ok().flatten();
        entry
            .map(|entry| out.copy_from_slice(entry.value()))
            .is_some()
    }
}
