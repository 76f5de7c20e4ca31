//! From JSON arguments to a Rust function's, and back.

use std::collections::BTreeMap;

use robot_broker_plugin::Result;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::values::{from_json, rostype, to_json};

use crate::descriptor::{Descriptor, Parameter};
use crate::{Module, Returned, Scope};

/// A tuple of up to six messages: `()`, `(A,)`, `(A, B)` and so on.
pub trait Values: Sized {
    /// Their ROS type names.
    fn rostypes() -> Vec<String>;
    /// Each as JSON text.
    fn into_json(self) -> Vec<String>;
    /// Reads them. The error names the argument.
    fn from_json(msgs: &[String]) -> Result<Self, String>;
}

/// A `fn(&mut M, &mut Scope, A, B, …) -> Result<R>` whose arguments are the tuple `Arguments`.
pub trait Function<M, Arguments, R>: Send + 'static {
    /// Calls it.
    fn call(&self, module: &mut M, cx: &mut Scope, arguments: Arguments) -> Result<R>;
}

macro_rules! arity {
    ($($T:ident $at:tt),*) => {
        impl<$($T: Typed),*> Values for ($($T,)*) {
            fn rostypes() -> Vec<String> {
                vec![$(rostype::<$T>()),*]
            }

            fn into_json(self) -> Vec<String> {
                vec![$(to_json(&self.$at)),*]
            }

            fn from_json(msgs: &[String]) -> Result<Self, String> {
                let (wanted, given) = (Self::rostypes().len(), msgs.len());
                if wanted != given {
                    return Err(format!("it takes {wanted} arguments, not {given}"));
                }
                Ok(($(from_json(&msgs[$at]).map_err(|why| format!("msgs[{}]: {why}", $at))?,)*))
            }
        }

        impl<M, R, Fun, $($T),*> Function<M, ($($T,)*), R> for Fun
        where
            Fun: Fn(&mut M, &mut Scope, $($T),*) -> Result<R> + Send + 'static,
        {
            #[allow(unused_variables)]
            fn call(&self, module: &mut M, cx: &mut Scope, arguments: ($($T,)*)) -> Result<R> {
                self(module, cx, $(arguments.$at),*)
            }
        }
    };
}

arity!();
arity!(A 0);
arity!(A 0, B 1);
arity!(A 0, B 1, C 2);
arity!(A 0, B 1, C 2, D 3);
arity!(A 0, B 1, C 2, D 3, E 4);
arity!(A 0, B 1, C 2, D 3, E 4, F 5);

pub(crate) enum Begun<J> {
    Done(Returned),
    Job(J),
}

type Body<M> =
    Box<dyn Fn(&mut M, &mut Scope, &[String]) -> Result<Begun<<M as Module>::Job>> + Send>;

pub(crate) struct Entry<M: Module> {
    inputs: Vec<String>,
    /// Unknown for a job, until it ends.
    outputs: Option<Vec<String>>,
    pub body: Body<M>,
}

impl<M: Module> Entry<M> {
    pub fn begins_a_job(&self) -> bool {
        self.outputs.is_none()
    }
}

/// A module's functions, by their names in its descriptor.
pub struct Functions<M: Module>(pub(crate) BTreeMap<String, Entry<M>>);

impl<M: Module> Functions<M> {
    /// Adds a function that returns a tuple of its values at once.
    pub fn add<A: Values, R: Values>(&mut self, name: &str, function: impl Function<M, A, R>) {
        let body: Body<M> = Box::new(move |module, cx, msgs| {
            Ok(Begun::Done(Returned::new(function.call(module, cx, A::from_json(msgs)?)?)))
        });
        let entry = Entry { inputs: A::rostypes(), outputs: Some(R::rostypes()), body };
        self.0.insert(name.to_owned(), entry);
    }

    /// Adds a function that begins a [job](Module::Job).
    pub fn add_job<A: Values>(&mut self, name: &str, function: impl Function<M, A, M::Job>) {
        let body: Body<M> = Box::new(move |module, cx, msgs| {
            function.call(module, cx, A::from_json(msgs)?).map(Begun::Job)
        });
        self.0.insert(name.to_owned(), Entry { inputs: A::rostypes(), outputs: None, body });
    }

    /// Checks that these are exactly the descriptor's functions.
    pub(crate) fn check(&self, descriptor: &Descriptor) -> Result<(), String> {
        for (name, entry) in &self.0 {
            let declared = descriptor.function(name)?;
            compare(&entry.inputs, &declared.inputs)
                .map_err(|why| format!("the arguments of {name:?}: {why}"))?;
            (entry.outputs.iter().try_for_each(|outputs| compare(outputs, &declared.outputs)))
                .map_err(|why| format!("the results of {name:?}: {why}"))?;
        }
        match descriptor.functions.iter().find(|function| !self.0.contains_key(&function.name)) {
            Some(function) => Err(format!("the module declares but does not add `{function}`")),
            None => Ok(()),
        }
    }
}

pub(crate) fn compare(rostypes: &[String], declared: &[Parameter]) -> Result<(), String> {
    let declared: Vec<String> = declared.iter().map(|p| p.rostype.clone()).collect();
    if rostypes == declared {
        return Ok(());
    }
    Err(format!("the code has ({}), the descriptor ({})", rostypes.join(", "), declared.join(", ")))
}
