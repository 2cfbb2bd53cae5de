# Merges a Rust file with patched copies of it, so that one build holds every bug.
#
#   awk -f switch.awk ORIGINAL bug=NAME PATCHED bug=NAME PATCHED ...
#
# A function that some copy changes gets each of its bodies as an arm of one `match` on the
# environment variable STORMKEEL_BUG. Without that variable the original body runs.
#
# Functions are found by the layout that rustfmt gives them. Each file is cut into parts: the odd
# ones are bodies, and the even ones are the text between, which no copy may change.

FNR == 1 {
    name[++files] = bug
    place = "outside"
}

place == "body" && $0 == closing {
    parts[files]++
    place = "outside"
}

{ text[files, parts[files] + 0] = text[files, parts[files] + 0] $0 "\n" }

place == "outside" && /^ *(pub(\([^)]*\))? )?(const |async |unsafe )*fn / {
    closing = $0
    sub(/[^ ].*/, "}", closing)
    place = "signature"
}

place == "signature" && /[;}]$/ { place = "outside" }

place == "signature" && /[{]$/ {
    parts[files]++
    place = "body"
}

function refuse(file, reason) {
    print "plant: " name[file] " " reason >"/dev/stderr"
    exit 1
}

END {
    for (part = 0; part <= parts[1]; part++) {
        arms = ""
        for (file = 2; file <= files; file++) {
            if (parts[file] != parts[1]) refuse(file, "adds or removes a function")
            if (text[file, part] == text[1, part]) continue
            if (part % 2 == 0) refuse(file, "changes more than the bodies of functions")
            arms = arms "\"" name[file] "\" => {\n" text[file, part] "}\n"
        }
        if (arms == "") {
            printf "%s", text[1, part]
            continue
        }
        print "static PLANTED: std::sync::LazyLock<String> ="
        print "    std::sync::LazyLock::new(|| std::env::var(\"STORMKEEL_BUG\").unwrap_or_default());"
        printf "match PLANTED.as_str() {\n%s_ => {\n%s}\n}\n", arms, text[1, part]
    }
}
