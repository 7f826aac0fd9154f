//! Reads any type as people write it, so that every key of the config file and every parameter of
//! a call takes the same spellings. What is stored or sent is never read this way.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, Error, IntoDeserializer, MapAccess, SeqAccess,
    Visitor,
};

use super::value::parse_switch;
use crate::units::Text;

/// A `T` for which a truth value may be a word such as "on", a number may be quoted, text may be a
/// number, a list may be one string with commas, and a choice may have any letter case.
pub struct Lenient<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Lenient<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(Reader(deserializer)).map(Self)
    }
}

/// For a number that counts in percent, and may say so.
pub fn percentage<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let text: String = Text::read(deserializer)?;
    T::deserialize(Reader(text.trim().trim_end_matches('%').into_deserializer())).map(Some)
}

/// What the type that is being read has asked for.
#[derive(Clone, Copy)]
enum Wanted {
    Anything,
    Switch,
    Count { most: u64 },
    Number,
    Text,
    List,
    Table,
    Choice(&'static [&'static str]),
}

/// Wraps a deserializer, or a part of one, so that all that is read through it is lenient too.
struct Reader<T>(T);

macro_rules! wanting {
    ($($method:ident => $wanted:expr,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.0.deserialize_any(Converter(visitor, $wanted))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Reader<D> {
    type Error = D::Error;

    wanting! {
        deserialize_any => Wanted::Anything,
        deserialize_bool => Wanted::Switch,
        deserialize_u8 => Wanted::Count { most: u8::MAX.into() },
        deserialize_u16 => Wanted::Count { most: u16::MAX.into() },
        deserialize_u32 => Wanted::Count { most: u32::MAX.into() },
        deserialize_u64 => Wanted::Count { most: u64::MAX },
        deserialize_f64 => Wanted::Number,
        deserialize_str => Wanted::Text,
        deserialize_string => Wanted::Text,
        deserialize_seq => Wanted::List,
        deserialize_map => Wanted::Table,
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_option(Converter(visitor, Wanted::Anything))
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_struct(name, fields, Converter(visitor, Wanted::Table))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(Converter(visitor, Wanted::Choice(choices)))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 char bytes byte_buf unit unit_struct tuple_struct identifier ignored_any
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Reader<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Reader(deserializer))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Reader<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Reader(seed))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Reader<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Reader(seed))
    }
}

/// Turns what was written into what is wanted, and hands that to the type's own visitor.
struct Converter<V>(V, Wanted);

impl<'de, V: Visitor<'de>> Visitor<'de> for Converter<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.1 {
            Wanted::Anything => return self.0.expecting(f),
            Wanted::Switch => "\"on\" or \"off\"",
            Wanted::Count { .. } => "a whole number",
            Wanted::Number => "a number",
            Wanted::Text | Wanted::Choice(_) => "text in quotes",
            Wanted::List => "a sequence",
            Wanted::Table => "a table",
        })
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<V::Value, E> {
        let Self(visitor, wanted) = self;
        match wanted {
            Wanted::Anything | Wanted::Text => visitor.visit_str(text),
            Wanted::Switch => visitor.visit_bool(parse_switch(text).map_err(E::custom)?),
            Wanted::Count { most } => match text.trim().parse() {
                Ok(count) if count <= most => visitor.visit_u64(count),
                Ok(_) => Err(E::custom(format!("{text} is too large"))),
                Err(_) => Err(E::custom(format!("{text:?} is not a whole number from 0 up"))),
            },
            Wanted::Number => match text.trim().parse() {
                Ok(number) => visitor.visit_f64(number),
                Err(_) => Err(E::custom(format!("{text:?} is not a number, such as 0.5"))),
            },
            Wanted::List => {
                let items: Vec<&str> = text.split(',').map(str::trim).collect();
                let items = items.into_iter().filter(|item| !item.is_empty());
                visitor.visit_seq(Reader(SeqDeserializer::new(items)))
            }
            Wanted::Table => Err(E::custom(format!("this must be a table, not {text:?}"))),
            Wanted::Choice(choices) => {
                let plain = |word: &str| word.to_lowercase().replace(['-', '_', ' '], "");
                let choice = choices.iter().find(|choice| plain(choice) == plain(text));
                visitor.visit_enum(choice.copied().unwrap_or(text).into_deserializer())
            }
        }
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<V::Value, E> {
        match self.1 {
            Wanted::Anything => self.0.visit_bool(value),
            Wanted::Switch | Wanted::Text | Wanted::Choice(_) => self.visit_str(&value.to_string()),
            _ => Err(E::invalid_type(serde::de::Unexpected::Bool(value), &self)),
        }
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<V::Value, E> {
        match self.1 {
            Wanted::Anything => self.0.visit_u64(number),
            _ => self.visit_str(&number.to_string()),
        }
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<V::Value, E> {
        match self.1 {
            Wanted::Anything => self.0.visit_i64(number),
            _ => self.visit_str(&number.to_string()),
        }
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<V::Value, E> {
        match self.1 {
            Wanted::Anything => self.0.visit_f64(number),
            // As text, 1.10 would silently become "1.1".
            Wanted::Text => Err(E::invalid_type(serde::de::Unexpected::Float(number), &self)),
            _ => self.visit_str(&number.to_string()),
        }
    }

    fn visit_unit<E: Error>(self) -> Result<V::Value, E> {
        match self.1 {
            Wanted::Anything => self.0.visit_unit(),
            _ => Err(E::invalid_type(serde::de::Unexpected::Unit, &self)),
        }
    }

    fn visit_none<E: Error>(self) -> Result<V::Value, E> {
        self.0.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(Reader(deserializer))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        match self.1 {
            Wanted::Anything | Wanted::List | Wanted::Table => self.0.visit_seq(Reader(items)),
            _ => Err(Error::invalid_type(serde::de::Unexpected::Seq, &self)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<V::Value, A::Error> {
        match self.1 {
            Wanted::Anything | Wanted::Table => self.0.visit_map(Reader(table)),
            Wanted::Choice(_) => self.0.visit_enum(MapAccessDeserializer::new(table)),
            _ => Err(Error::invalid_type(serde::de::Unexpected::Map, &self)),
        }
    }
}
