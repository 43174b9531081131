//! Models by name, from a hub on the loopback interface.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Output;
use std::sync::{Arc, Mutex};

use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

const TOKEN: &str = "hf_secret";

struct Mock {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

/// `answer` gets each request's lines, in lower case, and how many like it came before.
fn serve(answer: impl Fn(&str, usize) -> Vec<u8> + Send + 'static) -> Mock {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mock =
        Mock { address: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
    let requests = mock.requests.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let (request, mut requests) =
                (lines.collect::<Vec<_>>().join("\n").to_lowercase(), requests.lock().unwrap());
            _ = stream.write_all(&answer(&request, requests.iter().filter(|old| **old == request).count()));
            requests.push(request);
        }
    });
    mock
}

fn response(status: u16, headers: &str, len: usize, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} X\r\nconnection: close\r\nx-repo-commit: abc\r\n{headers}content-length: {len}\r\n\r\n").as_bytes(), body].concat()
}

fn file_of(request: &str) -> &str {
    let path = request.split(' ').nth(1).unwrap();
    path.split_once("/resolve/main/").map_or(&path[1..], |(_, file)| file)
}

/// A gated model under two names. Its files lie on a second host, which breaks off the first download of a shard.
/// `busy` says which requests the hub turns away, by how many like it came before.
fn hub(folder: PathBuf, busy: fn(&str, usize) -> bool) -> [Mock; 2] {
    let own_folder = folder.clone();
    let store = serve(move |request, before| {
        let bytes = std::fs::read(own_folder.join(file_of(request))).unwrap();
        match request
            .split_once("range: bytes=")
            .map(|(_, rest)| rest.split('-').next().unwrap().parse::<usize>().unwrap())
        {
            Some(from) => response(206, "", bytes.len() - from, &bytes[from..]),
            None if request.starts_with("head") => response(200, "", bytes.len(), b""),
            None if before == 0 && request.contains("00001-of") => {
                response(200, "", bytes.len(), &bytes[..999])
            }
            None => response(200, "", bytes.len(), &bytes),
        }
    });
    let address = store.address.clone();
    let front = serve(move |request, before| match file_of(request) {
        _ if busy(request, before) => response([429, 503][before % 2], "retry-after: 0\r\n", 0, b""),
        _ if !request.contains("/some/model/") && !request.contains(" /bare/") => response(401, "", 0, b""),
        _ if !request.contains(TOKEN) => response(401, "x-error-code: GatedRepo\r\n", 0, b""),
        file if folder.join(file).exists() => response(
            302,
            &format!("location: {address}/{file}\r\nx-linked-etag: \"{}\"\r\n", file.replace('/', "-")),
            0,
            b"",
        ),
        _ => response(404, "", 0, b""),
    });
    [front, store]
}

fn evaluate(sandbox: &Sandbox, hub: &Mock, arguments: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = sandbox.launch("", &format!("{EVALUATE} --json --model {arguments}"));
    command.env_clear().env("HF_ENDPOINT", &hub.address).env("HF_HOME", sandbox.path("home"));
    // Windows finds its DLLs and its sockets by these.
    command.envs(["PATH", "SystemRoot"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    command.envs(["HOME", "USERPROFILE"].map(|name| (name, sandbox.path("user"))));
    command.envs(variables.iter().copied()).output().unwrap()
}

#[test]
fn a_name_is_fetched_once_and_each_failure_says_what_to_do() {
    let sandbox = gemma();
    let [front, store] =
        hub(sandbox.path("gemma/folder"), |request, before| request.contains("tokenizer.json") && before < 2);
    let run = |arguments: &str, variables: &[(&str, &str)]| evaluate(&sandbox, &front, arguments, variables);
    let fails = |output: Output, cause: &str| {
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(error.contains(cause) && error.lines().count() == 1 && !error.contains(TOKEN), "{error}");
    };
    let (token, offline) = ([("HF_TOKEN", TOKEN)], [("HF_HUB_OFFLINE", "1")]);
    fails(run("some/model", &offline), "HF_HUB_OFFLINE is set");
    fails(run("./gemma/typo", &token), "cannot use ./gemma/typo as a model");
    assert!(front.requests.lock().unwrap().is_empty());
    fails(run("some/typo", &token), "check its name");
    fails(run("some/model", &[]), "it is gated");
    let expected = &last_json(&run("gemma/folder", &[]))["val_loss"];
    assert_eq!(&last_json(&run("some/model --out run", &token))["val_loss"], expected);
    assert_eq!(&last_json(&run("some/model", &offline))["val_loss"], expected);

    assert!(
        sandbox.path("home/hub/models--some--model/snapshots/abc/config.json").exists()
            && !sandbox.text("run/settings.json").contains(TOKEN)
    );
    let asked = store.requests.lock().unwrap().concat();
    assert!(asked.contains("range: bytes=999-") && !asked.contains(TOKEN));
}

#[test]
fn names_and_variables_mean_what_they_do_in_huggingface_hub() {
    let sandbox = gemma();
    sandbox.write("gemma/folder/sub/model.gguf", sandbox.read("gemma/model.gguf"));
    sandbox.write("gemma/folder/additional_chat_templates/tool_use.jinja", "tools");
    sandbox.write("some/notes.txt", "a local folder of the owner's name");
    sandbox.write("secret", format!("{TOKEN}\n"));
    let [front, _store] = hub(sandbox.path("gemma/folder"), |_, _| false);
    let cases: [(&str, &[_], &str); 3] = [
        (
            "bare",
            &[("HUGGING_FACE_HUB_TOKEN", TOKEN)],
            "home/hub/models--bare/snapshots/abc/additional_chat_templates/tool_use.jinja",
        ),
        (
            "some/model",
            &[("HF_TOKEN_PATH", "secret"), ("HF_HOME", "~/hf")],
            "user/hf/hub/models--some--model/refs/main",
        ),
        (
            "some/model/sub/model.gguf",
            &[("HF_TOKEN", TOKEN), ("HF_HUB_CACHE", "$HOME/own")],
            "user/own/models--some--model/snapshots/abc/sub/model.gguf",
        ),
    ];
    for (name, variables, place) in cases {
        assert!(
            last_json(&evaluate(&sandbox, &front, name, variables))["val_loss"].is_f64()
                && sandbox.path(place).exists(),
            "{name}"
        );
    }

    let [broken, _store] =
        hub(sandbox.path("gemma/folder"), |request, _| request.contains("generation_config"));
    let output = evaluate(&sandbox, &broken, "bare", &[("HF_TOKEN", TOKEN)]);
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("the cached copy of bare is used")
    );

    sandbox.write("gemma/folder/adapter_config.json", "{}");
    let output = evaluate(&sandbox, &front, "some/model", &[("HF_TOKEN", TOKEN)]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("it holds an adapter (adapter_config.json)"));
}
