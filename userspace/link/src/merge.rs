//! Restores the order of arrival among several sockets.
//!
//! Each socket is a lane with a batch of stamped frames. A link first refills empty lanes until
//! a whole pass brings nothing, so that no empty lane can be hiding an older frame. Then it calls
//! [`drain`].

/// A socket's batch of frames, in order of arrival.
pub(crate) trait Lane {
    /// The arrival stamp of the oldest frame. Stamps may wrap.
    fn head(&self) -> Option<u64>;
}

/// Lets `take` remove the oldest frame of all, again and again. It stops when a lane runs dry,
/// because that lane's next frame may be older than what the others hold.
///
/// Returns the number of frames taken, which is at most `limit`.
#[inline]
pub(crate) fn drain<L: Lane>(lanes: &mut [L], limit: usize, mut take: impl FnMut(&mut L)) -> usize {
    for taken in 0..limit {
        let oldest = lanes
            .iter_mut()
            .filter_map(|lane| Some((lane.head()?, lane)))
            .min_by(|(a, _), (b, _)| a.wrapping_sub(*b).cast_signed().cmp(&0));
        let Some((_, lane)) = oldest else {
            return taken;
        };
        take(lane);
        if lane.head().is_none() {
            return taken + 1;
        }
    }
    limit
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Lane for Vec<u64> {
        fn head(&self) -> Option<u64> {
            self.first().copied()
        }
    }

    #[test]
    fn merges_across_a_wrap_and_stops_at_a_dry_lane() {
        let mut lanes = [vec![u64::MAX, 5, 9], vec![], vec![u64::MAX - 1, 2, 7]];
        let mut taken = Vec::new();
        assert_eq!(drain(&mut lanes, 9, |lane| taken.push(lane.remove(0))), 5);
        assert_eq!(taken, [u64::MAX - 1, u64::MAX, 2, 5, 7]);
    }
}
