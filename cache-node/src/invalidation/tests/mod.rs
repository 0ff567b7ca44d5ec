mod absence;
mod damage;
mod service;
