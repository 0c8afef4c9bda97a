# Takes the archive of "make dist":
#   rpmbuild -bb --define 'pgmajorversion 18' --define "_sourcedir $PWD" deploy/rpm/aset_alt.spec

%global sname aset_alt
%{!?pgmajorversion:%global pgmajorversion 18}
%{!?pginstdir:%global pginstdir /usr/pgsql-%{pgmajorversion}}

Summary:	Memory limits for PostgreSQL
Name:		%{sname}_%{pgmajorversion}
Version:	1.2.0
Release:	1%{?dist}
License:	PostgreSQL
Source0:	%{sname}-%{version}.zip
BuildRequires:	gcc make unzip postgresql%{pgmajorversion}-devel
Requires:	postgresql%{pgmajorversion}-server
ExclusiveArch:	x86_64 aarch64

%description
aset_alt keeps a PostgreSQL server within its memory. It limits a statement, a
backend, a group of sessions and the whole cluster. Near a limit, queries can
use the disk or wait instead of failing. SQL functions show where memory went.
It works by replacing the allocator of an unmodified server when it is loaded.

%prep
%setup -q -n %{sname}-%{version}

%build
PATH=%{pginstdir}/bin:$PATH USE_PGXS=1 %{__make} %{?_smp_mflags}

%install
%{__rm} -rf %{buildroot}
PATH=%{pginstdir}/bin:$PATH USE_PGXS=1 %{__make} install DESTDIR=%{buildroot}
%{__install} -D -m 644 README.md %{buildroot}%{pginstdir}/doc/extension/README-%{sname}.md

%files
%license LICENSE
%doc %{pginstdir}/doc/extension/README-%{sname}.md
%doc CHANGELOG.md docs deploy
%{pginstdir}/lib/%{sname}.so
%{pginstdir}/share/extension/%{sname}.control
%{pginstdir}/share/extension/%{sname}--*.sql
%{pginstdir}/include/server/extension/%{sname}/

%changelog
* Fri Jan 01 2027 Asetalt maintainers <maintainers@users.noreply.asetalt.example> - 1.2.0-1
- New release; CHANGELOG.md lists what it has changed.

* Mon Dec 21 2026 Asetalt maintainers <maintainers@users.noreply.asetalt.example> - 1.1.0-1
- First RPM; CHANGELOG.md lists what each release has changed.
