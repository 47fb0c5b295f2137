"""The column names that suggest a role, as `text.key` spells them. Contents have the last word."""

HISTORY = {"ch", "eh", "history", "histories", "hist", "caphist", "enchist"} | {
    f"{kind}histor{end}" for kind in ("capture", "encounter") for end in ("y", "ies")
}
FREQUENCY = {"freq", "freqs", "frequency"}
COUNT = {"n", "count", "counts", "number", "nanimals", "nbroods", "effectif"}
MARK = {"id"} | {
    stem + end
    for stem in ("animal", "individual", "ind", "bird", "band", "ring", "tag", "brood", "nest")
    for end in ("", "id", "no", "number")
}
TIME = {"time", "year", "date", "occasion", "session", "day", "capturedate", "captureyear"}
OUTCOME = {"caught", "captured", "seen", "detected", "detection", "observed", "present"}
DEATH = {"dead", "died", "death", "killed", "lost", "loss"}
#: For an m-array, in order of preference.
RELEASE = ("release", "releaseyear", "releaseoccasion", "occasion", "year", "cohort", "time", "i")
RELEASED = ("released", "releases", "nreleased", "numberreleased", "ri", "r", "n")
NEVER = ("never", "neverrecaptured", "neverseen", "notrecaptured", "neverseenagain")
TOTAL = ("total", "recaptured", "totalrecaptured")
#: Traits that are often coded 0 and 1, and are no occasion even where they stand beside one.
TRAIT = {"sex", "male", "female", "age", "adult", "group", "treated", "treatment"}
