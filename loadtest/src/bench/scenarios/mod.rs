//! What the benchmark measures.

pub mod cached;
pub mod cfssl;
pub mod crl;
pub mod cycles;
pub mod imports;
pub mod live;
pub mod lookups;
pub mod mass;
pub mod propagation;
pub mod refresh;
pub mod shards;
