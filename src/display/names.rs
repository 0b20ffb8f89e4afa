//! Values that print and parse as their names.

/// Defines an enum whose variants print as the names beside them, and a constant that lists the variants in order.
macro_rules! named_enum {
    (
        $(#[$note:meta])* $visibility:vis enum $enum:ident { $($(#[$own_note:meta])* $variant:ident = $name:literal,)+ }
        $(#[$list_note:meta])* $list_visibility:vis const $list:ident;
    ) => {
        $(#[$note])*
        $visibility enum $enum {
            $($(#[$own_note])* $variant,)+
        }

        impl $enum {
            $(#[$list_note])*
            $list_visibility const $list: [Self; [$($name),+].len()] = [$(Self::$variant),+];
        }

        impl std::fmt::Display for $enum {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str([$($name),+][*self as usize])
            }
        }
    };
}

/// Parses a type as the one of `$choices` that prints as the text. An error message calls it a `$what`.
macro_rules! parse_by_name {
    ($type:ty, $what:literal, $choices:expr) => {
        impl std::str::FromStr for $type {
            type Err = $crate::display::error::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::text::one_of($what, text, $choices).map_err($crate::display::error::Error::Parse)
            }
        }
    };
}

pub(super) use {named_enum, parse_by_name};
