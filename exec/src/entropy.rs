//! The source of randomness that differs from run to run.

use ballparkdb_catalog::{Result, error};
use rand::TryRng;
use rand::rngs::SysRng;

/// Returns a seed from the operating system. A generator kept in this process would be copied by `fork`, and
/// every child would then draw the same samples.
pub fn fresh_seed() -> Result<u64> {
    SysRng
        .try_next_u64()
        .map_err(|cause| error!(Internal, "the system gives no random numbers: {cause}"))
}
