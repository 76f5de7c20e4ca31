string name
string type
string title
string axes
