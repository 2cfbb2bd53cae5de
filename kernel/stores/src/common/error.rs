//! The methods that every store's error type has.

/// Expands, in the `impl` of an error with the variants `Kernel` and `Damaged`, to `is_damage` and
/// `damaged`. It is a macro because `is_damage` is a public inherent method of each of those types.
macro_rules! damage_methods {
    () => {
        /// Whether stored data is at fault, in the store or in the files below it.
        pub fn is_damage(&self) -> bool {
            match self {
                Self::Kernel(error) => error.is_damage(),
                other => matches!(other, Self::Damaged { .. }),
            }
        }

        #[cold]
        pub(super) fn damaged(reason: impl Into<String>) -> Self {
            let reason = reason.into();
            Self::Damaged { reason }
        }
    };
}

pub(crate) use damage_methods;

#[cfg(test)]
mod tests {
    enum Error {
        Kernel(stormkeel::Error),
        Damaged { reason: String },
        Invalid,
    }

    impl Error {
        damage_methods!();
    }

    #[test]
    fn only_stored_data_counts_as_damage() {
        let damaged = Error::damaged("torn");
        assert!(matches!(&damaged, Error::Damaged { reason } if reason == "torn"));
        assert!(damaged.is_damage());
        assert!(!Error::Invalid.is_damage());
        assert!(!Error::Kernel(stormkeel::Error::Closed).is_damage());
    }
}
