//! The names of the states and territories.

const STATES: &str = "AL Alabama,AK Alaska,AZ Arizona,AR Arkansas,CA California,CO Colorado,\
    CT Connecticut,DE Delaware,DC District of Columbia,FL Florida,GA Georgia,HI Hawaii,ID Idaho,\
    IL Illinois,IN Indiana,IA Iowa,KS Kansas,KY Kentucky,LA Louisiana,ME Maine,MD Maryland,\
    MA Massachusetts,MI Michigan,MN Minnesota,MS Mississippi,MO Missouri,MT Montana,NE Nebraska,\
    NV Nevada,NH New Hampshire,NJ New Jersey,NM New Mexico,NY New York,NC North Carolina,\
    ND North Dakota,OH Ohio,OK Oklahoma,OR Oregon,PA Pennsylvania,RI Rhode Island,\
    SC South Carolina,SD South Dakota,TN Tennessee,TX Texas,UT Utah,VT Vermont,VA Virginia,\
    WA Washington,WV West Virginia,WI Wisconsin,WY Wyoming,AS American Samoa,GU Guam,\
    MP Northern Mariana Islands,PR Puerto Rico,VI Virgin Islands";

/// Each state's postal code and name.
pub fn all() -> impl Iterator<Item = (&'static str, &'static str)> {
    STATES.split(',').filter_map(|state| state.split_once(' '))
}

pub fn name_of(code: &str) -> Option<&'static str> {
    all().find(|(own, _)| *own == code).map(|(_, name)| name)
}

/// Returns the postal code of the state that is written as a code or a name, in any case.
pub fn code_of(text: &str) -> Option<&'static str> {
    all()
        .find(|(code, name)| code.eq_ignore_ascii_case(text) || name.eq_ignore_ascii_case(text))
        .map(|(code, _)| code)
}
