//! A vector that is cheap to copy, because its copies share each element until one of them changes it.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

#[derive(Clone)]
pub(crate) struct CowVec<T>(Vec<Rc<T>>);

impl<T> Default for CowVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> CowVec<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, element: T) {
        self.0.push(Rc::new(element));
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        self.0.get(index).map(Rc::as_ref)
    }

    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.0.get_mut(index).map(Rc::make_mut)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter().map(Rc::as_ref)
    }
}

impl<T> Index<usize> for CowVec<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        &self.0[index]
    }
}

impl<T: Clone> IndexMut<usize> for CowVec<T> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        Rc::make_mut(&mut self.0[index])
    }
}
