//! Values under small keys that are reused. A key is less than the most values ever held at once.

pub(crate) struct Slab<T> {
    slots: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// The key that the next value will get.
    pub fn next_key(&self) -> usize {
        self.free.last().copied().unwrap_or(self.slots.len())
    }

    pub fn insert(&mut self, value: T) -> usize {
        let key = self.next_key();
        match self.free.pop() {
            Some(_) => self.slots[key] = Some(value),
            None => self.slots.push(Some(value)),
        }
        key
    }

    pub fn get_mut(&mut self, key: usize) -> &mut T {
        self.slots[key].as_mut().expect("the key is in use")
    }

    pub fn remove(&mut self, key: usize) -> T {
        self.free.push(key);
        self.slots[key].take().expect("the key is in use")
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten()
    }
}
