//! Damage regions, and their history for repainting by buffer age.

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::display::Rect;

/// Damage in more pieces than this is replaced by one rectangle around them.
const MAX_RECTS: usize = 64;
/// The greatest buffer age for which damage is known. It is more than the length of any of our swapchains.
const LOG_LENGTH: usize = 8;

/// Rectangles that do not overlap.
#[derive(Clone, Debug, PartialEq)]
pub struct Region<S>(SmallVec<[Rect<S>; 2]>);

impl<S: Copy> Region<S> {
    pub fn rects(&self) -> &[Rect<S>] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn area(&self) -> u64 {
        self.0.iter().map(|rect| rect.area()).sum()
    }

    /// Adds the pixels of `rect`. Beyond [`MAX_RECTS`], the region becomes its bounding box.
    pub fn add(&mut self, rect: Rect<S>) {
        if rect.extent().is_empty() || self.0.iter().any(|known| known.contains(rect)) {
            return;
        }
        self.remove(rect);
        self.0.push(rect);
        if self.0.len() > MAX_RECTS {
            self.0 = self.0.iter().copied().reduce(Rect::union).into_iter().collect();
        }
    }

    /// Takes away exactly the pixels of `rect`.
    pub fn remove(&mut self, rect: Rect<S>) {
        if self.0.iter().any(|known| known.overlaps(rect)) {
            self.0 = self.0.iter().flat_map(|known| known.subtract(rect)).collect();
        }
    }

    pub fn within(&self, bounds: Rect<S>) -> impl Iterator<Item = Rect<S>> {
        self.0.iter().filter_map(move |rect| rect.intersection(bounds))
    }
}

impl<S> Default for Region<S> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<S: Copy> FromIterator<Rect<S>> for Region<S> {
    fn from_iter<I: IntoIterator<Item = Rect<S>>>(rects: I) -> Self {
        let mut region = Self::default();
        for rect in rects {
            region.add(rect);
        }
        region
    }
}

/// A damage history: a version number for an image, and what changed from each version to the next.
#[derive(Debug)]
pub struct DamageLog<S> {
    version: u64,
    /// Newest first.
    changes: VecDeque<Region<S>>,
}

impl<S: Copy> DamageLog<S> {
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Starts a new version, unless `damage` is empty.
    pub fn record(&mut self, damage: Region<S>) {
        if !damage.is_empty() {
            self.version += 1;
            self.changes.truncate(LOG_LENGTH - 1);
            self.changes.push_front(damage);
        }
    }

    /// What must be redrawn in `bounds` to bring a copy of `version` up to date: all of it if that is unknown.
    pub fn since(&self, version: Option<u64>, bounds: Rect<S>) -> Region<S> {
        match version.and_then(|version| self.version.checked_sub(version)) {
            Some(age) if age <= self.changes.len() as u64 => {
                self.changes.iter().take(age as usize).flat_map(|change| change.within(bounds)).collect()
            }
            _ => Region::from_iter([bounds]),
        }
    }
}

impl<S> Default for DamageLog<S> {
    fn default() -> Self {
        Self { version: 0, changes: VecDeque::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::display::OutputSpace;

    #[test]
    fn a_copy_too_old_for_the_log_is_redrawn_whole() {
        let mut log = DamageLog::<OutputSpace>::default();
        let bounds = Rect::new(0, 0, 100, 100);
        for step in 0..20 {
            log.record(Region::from_iter([Rect::new(step, 0, 2, 1)]));
        }
        let areas = [Some(20), Some(19), Some(12), Some(11), Some(21), None].map(|from| log.since(from, bounds).area());
        assert_eq!(areas, [0, 2, 9, 10_000, 10_000, 10_000]);
    }
}
