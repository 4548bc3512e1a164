//! Counts failed attempts by address, and slows down an address that keeps failing.
//!
//! Such an address is not shut out, or one broken script would lock out every operator behind it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;

/// How many attempts may fail, from one address within [`WINDOW`], before it is throttled.
const MAX_FAILURES: u32 = 10;
const WINDOW: Duration = Duration::from_secs(60);
const MAX_ADDRESSES: u64 = 10_000;
/// How long each attempt from a throttled address waits, once it is at the head of the queue.
const DELAY: Duration = Duration::from_millis(50);

/// How an address stands against the limit, after a failure.
#[derive(Debug, PartialEq)]
pub enum FailureRate {
    WithinLimit,
    /// This failure is the first one over the limit.
    JustExceeded,
    Exceeded,
}

pub struct Throttle {
    failures: moka::sync::Cache<IpAddr, Arc<AtomicU32>>,
    /// All throttled addresses share this one permit, which caps their combined rate.
    queue: Semaphore,
}

impl Throttle {
    pub fn new() -> Self {
        Self {
            failures: moka::sync::Cache::builder()
                .max_capacity(MAX_ADDRESSES)
                .time_to_live(WINDOW)
                .build(),
            queue: Semaphore::new(1),
        }
    }

    pub fn count_failure(&self, address: IpAddr) -> FailureRate {
        let count = self.failures.get_with(bucket(address), Arc::default);
        match count.fetch_add(1, Relaxed) {
            ..MAX_FAILURES => FailureRate::WithinLimit,
            MAX_FAILURES => FailureRate::JustExceeded,
            _ => FailureRate::Exceeded,
        }
    }

    fn is_throttled(&self, address: IpAddr) -> bool {
        let count = self.failures.get(&bucket(address));
        count.is_some_and(|count| count.load(Relaxed) >= MAX_FAILURES)
    }

    /// Returns at once, unless the address is throttled.
    pub async fn wait_turn(&self, address: IpAddr) {
        if self.is_throttled(address) {
            let _permit = self.queue.acquire().await;
            tokio::time::sleep(DELAY).await;
        }
    }
}

/// The address under which failures are counted. An IPv6 host has a whole /64 to choose from.
fn bucket(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(v6) => ipnet::Ipv6Net::new_assert(v6, 64).network().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_eleventh_failure_is_over_the_limit() {
        let throttle = Throttle::new();
        let address = "192.0.2.1".parse().unwrap();
        for _ in 0..10 {
            assert!(!throttle.is_throttled(address));
            assert_eq!(throttle.count_failure(address), FailureRate::WithinLimit);
        }
        assert!(throttle.is_throttled(address));
        assert_eq!(throttle.count_failure(address), FailureRate::JustExceeded);
        assert_eq!(throttle.count_failure(address), FailureRate::Exceeded);
    }

    #[test]
    fn an_ipv6_host_cannot_escape_within_its_network() {
        let cases = [
            ("192.0.2.1", "192.0.2.2", false),
            ("2001:db8::1", "2001:db8::ffff:2", true),
            ("2001:db8::1", "2001:db8:0:1::1", false),
        ];
        for (one, other, is_shared) in cases {
            let found = bucket(one.parse().unwrap()) == bucket(other.parse().unwrap());
            assert_eq!(found, is_shared, "{one} and {other}");
        }
    }
}
