//! What the server says of itself.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::json;

use super::{Access, Call, Problem, Route, problem::PLAIN_JSON, route::Reply};

pub fn routes() -> Vec<Route> {
    vec![Route::new(&PLAIN_JSON, Method::GET, "/healthz", health).access(Access::Anyone)]
}

async fn health(call: Call) -> Reply {
    let unavailable =
        |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", "storage has failed; the log says why");
    call.appliance.ledger.check().map_err(unavailable)?;
    Ok(HttpResponse::Ok().json(json!({"status": "ok"})))
}
